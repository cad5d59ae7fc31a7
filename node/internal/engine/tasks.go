package engine

import (
	"context"
	"errors"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// heightContext ends once its height is final, and with it the work on that height's blocks.
type heightContext struct {
	context.Context
	cancel context.CancelFunc
}

func (r *era) contextOf(height uint64) context.Context {
	if r.judging[height] == nil {
		ctx, cancel := context.WithCancel(r.ctx)
		r.judging[height] = &heightContext{ctx, cancel}
	}
	return r.judging[height]
}

// startTasks builds and judges blocks off the loop, since both may wait for the application.
func (r *era) startTasks(out consensus.Output, branch *abci.Branch) {
	for _, v := range out.Validate {
		r.validate(v, branch)
	}
	if parent := out.Build; parent == branch.Tip {
		ctx := r.contextOf(parent.Height)
		r.tasks.Go(func() { r.build(ctx, parent, branch) })
	}
	for height, work := range r.judging {
		if height <= branch.Final.Height && height < branch.Tip.Height {
			work.cancel()
			delete(r.judging, height)
		}
	}
}

func (r *era) build(ctx context.Context, parent *pb.Header, branch *abci.Branch) {
	content, payload, err := r.cfg.Driver.Build(ctx, branch)
	if err == nil && payload != nil {
		content.Attachment, err = r.attach(payload)
	}
	if err != nil {
		r.stop(err)
		return
	}
	r.post(func(now time.Time) {
		if payload != nil {
			r.payloads.put(parent.PayloadHeight+1, parent.Height+1, payload, nil)
		}
		r.machine.Built(now, parent, content)
	})
}

func (r *era) validate(v consensus.Validation, branch *abci.Branch) {
	var held *slot
	if len(v.Header.PayloadHash) > 0 && v.Header.Height > branch.Final.Height {
		held = r.payloads.want(v.Header, v.Attachment, p2p.ID(v.Peer))
	}
	// The machine may have moved on within the same batch of events.
	stale := v.Judge && (v.Header.Height != branch.Tip.Height+1 || string(v.Header.ParentHash) != string(consensus.HashHeader(branch.Tip)))
	ctx := r.contextOf(v.Header.Height)
	r.tasks.Go(func() {
		ok := !stale && r.judge(ctx, v, held, branch)
		r.post(func(now time.Time) { r.machine.Validated(now, v, ok) })
	})
}

func (r *era) judge(ctx context.Context, v consensus.Validation, held *slot, branch *abci.Branch) bool {
	var payload *abci.Payload
	if held != nil {
		payload, _ = r.payloads.await(ctx, held)
	}
	if payload == nil && len(v.Header.PayloadHash) > 0 {
		return false
	}
	if !v.Judge {
		return true
	}
	err := r.cfg.Driver.Judge(ctx, branch, v.Header, payload)
	switch {
	case err == nil:
		return true
	case errors.Is(err, abci.ErrRejected):
		if tip := r.view.Load().Tip; tip == branch.Tip {
			r.cfg.Logger.Error("Not voting for a proposal", "height", v.Header.PayloadHeight,
				"proposer", types.Address(v.Header.Proposer), "err", err)
		}
	case ctx.Err() == nil:
		r.stop(err)
	}
	return false
}
