package loop

import (
	"context"
	"errors"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/tasks"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// workers builds, judges and precommits blocks off the loop, since each may wait for the application.
// The loop calls start, and the results come back through the inbox.
type workers struct {
	pipelined bool
	builder   Builder
	pool      *payloads.Pool
	group     *tasks.Group
	inbox     *Inbox
	view      func() *view.View
	logger    log.Logger
	heights   map[uint64]*heightContext
}

// verdict is what became of a block that the machine asked about.
type verdict int

const (
	unjudged verdict = iota
	valid
	invalid
)

// heightContext ends once its height is final, and with it the work on that height's blocks.
type heightContext struct {
	context.Context
	cancel context.CancelFunc
}

func (w *workers) contextOf(height uint64) context.Context {
	if w.heights[height] == nil {
		ctx, cancel := context.WithCancel(w.group.Context())
		w.heights[height] = &heightContext{ctx, cancel}
	}
	return w.heights[height]
}

func (w *workers) start(out consensus.Output, branch *chain.Branch) {
	for _, v := range out.Validate {
		w.validate(v, branch)
	}
	for _, lock := range out.Locks {
		w.precommit(lock, branch)
	}
	if parent := out.Build; parent == branch.Tip {
		ctx := w.contextOf(parent.Height)
		w.group.Go(func() { w.build(ctx, parent, branch) })
	}
	for height, work := range w.heights {
		if height <= branch.Final.Height && height < branch.Tip.Height {
			work.cancel()
			delete(w.heights, height)
		}
	}
}

func (w *workers) build(ctx context.Context, parent *pb.Header, branch *chain.Branch) {
	content, payload, err := w.builder.Build(ctx, branch)
	if err == nil && payload != nil {
		content.Attachment, err = w.pool.Attach(payload)
	}
	if err != nil {
		w.group.Stop(err)
		return
	}
	w.inbox.post(built{parent, content, payload}, nil)
}

func (w *workers) validate(v consensus.Validation, branch *chain.Branch) {
	var held *payloads.Slot
	if len(v.Header.PayloadHash) > 0 && v.Header.Height > branch.Final.Height {
		held = w.pool.Want(v.Header, v.Attachment, p2p.ID(v.Peer))
	}
	// The machine may have moved on within the same batch of events.
	stale := v.Judge && (v.Header.Height != branch.Tip.Height+1 || string(v.Header.ParentHash) != string(consensus.HashHeader(branch.Tip)))
	ctx := w.contextOf(v.Header.Height)
	w.group.Go(func() {
		result := judged{block: v}
		if !stale {
			if held != nil {
				result.payload, _ = w.pool.Await(ctx, held)
			}
			result.verdict = w.judge(ctx, v, result.payload, branch)
		}
		w.inbox.post(result, nil)
	})
}

// precommit has the block of a lock signed. Whatever it leaves undone, the executor does once the block is final.
func (w *workers) precommit(lock consensus.Lock, branch *chain.Branch) {
	if w.pipelined || lock.Header.Height <= branch.Final.Height {
		return
	}
	held := w.pool.Want(lock.Header, nil, "")
	if held == nil {
		return
	}
	ctx := w.contextOf(lock.Header.Height)
	w.group.Go(func() {
		payload, _ := w.pool.Await(ctx, held)
		if payload == nil {
			return
		}
		switch err := w.builder.Precommit(ctx, branch, lock, payload); {
		case errors.Is(err, chain.ErrRejected):
			w.logger.Debug("Not signing a certified block", "height", lock.Header.PayloadHeight, "err", err)
		case err != nil && (ctx.Err() == nil || !errors.Is(err, ctx.Err())):
			w.group.Stop(err)
		}
	})
}

func (w *workers) judge(ctx context.Context, v consensus.Validation, payload *chain.Payload, branch *chain.Branch) verdict {
	if payload == nil && len(v.Header.PayloadHash) > 0 {
		return unjudged
	}
	if !v.Judge {
		return valid
	}
	err := w.builder.Judge(ctx, branch, v.Header, payload)
	switch {
	case err == nil:
		return valid
	case errors.Is(err, chain.ErrRejected):
		if tip := w.view().Tip; tip == branch.Tip {
			w.logger.Error("Not voting for a proposal", "height", v.Header.PayloadHeight,
				"proposer", types.Address(v.Header.Proposer), "err", err)
		}
		return invalid
	case ctx.Err() == nil:
		w.group.Stop(err)
	}
	return unjudged
}
