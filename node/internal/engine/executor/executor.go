// Package executor feeds final blocks to the application. It reads them from the
// store, so a slow application makes no queue grow.
package executor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Driver runs the application.
type Driver interface {
	Progress() *chain.Progress
	Execute(ctx context.Context, f chain.Final) error
	Foresee(commit []byte)
}

// Chain gives the final blocks.
type Chain interface {
	chain.Ledger
	Final(height uint64) (consensus.Final, error)
	Carrier(abciHeight int64) (uint64, error)
	KeptCommit(abciHeight int64) ([]byte, error)
}

// Pool gives their payloads.
type Pool interface {
	Get(payloads.Key) *chain.Payload
	Restore(height int64, payload *chain.Payload)
	WantFinal(*pb.Header) *payloads.Slot
	CommitAt(height int64) []byte
	Await(context.Context, *payloads.Slot) (*chain.Payload, []byte)
}

// Config is what an executor works with.
type Config struct {
	Pipelined bool
	Driver    Driver
	Chain     Chain
	Payloads  Pool
	// Find returns a payload from memory or disk, or nil.
	Find func(payloads.Key) (*chain.Payload, error)
	View func() *view.View
}

// Executor runs on one goroutine. Others may call Wake and Done.
type Executor struct {
	cfg       Config
	finalized chan struct{}
	done      atomic.Uint64
}

// New returns an executor that has not started.
func New(cfg Config) *Executor { return &Executor{cfg: cfg, finalized: make(chan struct{}, 1)} }

// Wake says that the chain has grown. It never blocks.
func (e *Executor) Wake() {
	select {
	case e.finalized <- struct{}{}:
	default:
	}
}

// Done returns the last consensus height that the executor has no more use for.
func (e *Executor) Done() uint64 { return e.done.Load() }

// Run works until ctx ends or a block fails.
func (e *Executor) Run(ctx context.Context) error {
	next, err := e.firstUnexecuted()
	if err != nil {
		return err
	}
	for wanted := next; ; next++ {
		for e.cfg.Chain.Height() < next {
			select {
			case <-e.finalized:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		// Look ahead, so that missing payloads are fetched side by side.
		for wanted = max(wanted, next+1); wanted <= min(e.cfg.Chain.Height(), next+payloads.AlwaysAhead-1); wanted++ {
			if h, err := e.cfg.Chain.Header(wanted); err == nil && len(h.PayloadHash) > 0 && h.PayloadHeight > e.cfg.Driver.Progress().Height {
				e.cfg.Payloads.WantFinal(h)
			}
		}
		if err := e.executeBlock(ctx, next); err != nil {
			return err
		}
		e.done.Store(next)
	}
}

func (e *Executor) firstUnexecuted() (uint64, error) {
	executed := e.cfg.Driver.Progress().Height
	for _, height := range []int64{executed, executed + 1} {
		carrier, err := e.cfg.Chain.Carrier(height)
		if !errors.Is(err, store.ErrNotStored) {
			return carrier, err
		}
	}
	return e.cfg.Chain.Height() + 1, nil
}

func (e *Executor) executeBlock(ctx context.Context, height uint64) error {
	final, err := e.cfg.Chain.Final(height)
	if err != nil {
		return err
	}
	header := final.Block.Header
	block := chain.Final{Proof: final.Proof, Ledger: e.cfg.Chain}
	if len(header.PayloadHash) > 0 && header.PayloadHeight > e.cfg.Driver.Progress().Height {
		if err := e.reloadKept(header); err != nil {
			return err
		}
		held := e.cfg.Payloads.WantFinal(header)
		if held == nil {
			return fmt.Errorf("the next final block is height %d, but the application is at %d", header.PayloadHeight, e.cfg.Driver.Progress().Height)
		}
		if block.Payload, block.Commit = e.cfg.Payloads.Await(ctx, held); block.Payload == nil {
			return cmp.Or(ctx.Err(), fmt.Errorf("the payload of final block %d was dropped", header.PayloadHeight))
		}
		if block.Commit == nil && !e.cfg.Pipelined {
			if block.Commit, err = e.cfg.Chain.KeptCommit(header.PayloadHeight); err != nil {
				return err
			}
		}
		if block.Epoch, err = e.cfg.Chain.Epoch(header.Epoch); err != nil || block.Epoch == nil {
			return errors.Join(fmt.Errorf("epoch %d is missing from the chain store", header.Epoch), err)
		}
		block.Late = e.cfg.View().Tip.PayloadHeight > header.PayloadHeight
		// A node that is catching up checks the next commit on another core.
		if next := e.cfg.Payloads.CommitAt(header.PayloadHeight + 1); next != nil {
			var ahead sync.WaitGroup
			ahead.Go(func() { e.cfg.Driver.Foresee(next) })
			defer ahead.Wait()
		}
	} else if len(header.PayloadHash) > 0 {
		block.Payload = e.cfg.Payloads.Get(payloads.KeyOf(header)) // an imported block's may still have to be kept
	}
	return e.cfg.Driver.Execute(ctx, block)
}

// reloadKept finds a payload that a rollback has put aside, so that no peer is needed.
func (e *Executor) reloadKept(h *pb.Header) error {
	if e.cfg.Payloads.Get(payloads.KeyOf(h)) != nil {
		return nil
	}
	payload, err := e.cfg.Find(payloads.KeyOf(h))
	if payload != nil {
		e.cfg.Payloads.Restore(h.PayloadHeight, payload)
	}
	return err
}
