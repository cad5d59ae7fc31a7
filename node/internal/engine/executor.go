package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// execute feeds final blocks to the application. It reads them from the store,
// so a slow application makes no queue grow.
func (r *era) execute(ctx context.Context) error {
	next, err := r.firstUnexecuted()
	if err != nil {
		return err
	}
	for wanted := next; ; next++ {
		for r.chain.Height() < next {
			select {
			case <-r.finalized:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		// Look ahead, so that missing payloads are fetched side by side.
		for wanted = max(wanted, next+1); wanted <= min(r.chain.Height(), next+alwaysAhead-1); wanted++ {
			if h, err := r.chain.Header(wanted); err == nil && len(h.PayloadHash) > 0 && h.PayloadHeight > r.cfg.Driver.Progress().Height {
				r.payloads.wantFinal(h)
			}
		}
		if err := r.executeBlock(ctx, next); err != nil {
			return err
		}
		r.read.Store(next)
	}
}

func (r *era) firstUnexecuted() (uint64, error) {
	executed := r.cfg.Driver.Progress().Height
	for _, height := range []int64{executed, executed + 1} {
		carrier, err := r.chain.Carrier(height)
		if !errors.Is(err, store.ErrNotStored) {
			return carrier, err
		}
	}
	return r.chain.Height() + 1, nil
}

func (r *era) executeBlock(ctx context.Context, height uint64) error {
	final, err := r.chain.Final(height)
	if err != nil {
		return err
	}
	header := final.Block.Header
	block := abci.FinalBlock{Proof: final.Proof, Ledger: r.chain}
	if len(header.PayloadHash) > 0 && header.PayloadHeight > r.cfg.Driver.Progress().Height {
		if err := r.reloadKept(header); err != nil {
			return err
		}
		held := r.payloads.wantFinal(header)
		if held == nil {
			return fmt.Errorf("the next final block is height %d, but the application is at %d", header.PayloadHeight, r.cfg.Driver.Progress().Height)
		}
		if block.Payload, block.Commit = r.payloads.await(ctx, held); block.Payload == nil {
			return ctx.Err()
		}
		if block.Commit == nil && !r.cfg.Pipelined {
			if block.Commit, err = r.chain.KeptCommit(header.PayloadHeight); err != nil {
				return err
			}
		}
		if block.Epoch, err = r.chain.Epoch(header.Epoch); err != nil || block.Epoch == nil {
			return errors.Join(fmt.Errorf("epoch %d is missing from the chain store", header.Epoch), err)
		}
		block.Late = r.view.Load().Tip.PayloadHeight > header.PayloadHeight
	}
	return r.cfg.Driver.Execute(ctx, block)
}

// reloadKept finds a payload that a rollback has put aside, so that no peer is needed.
func (r *era) reloadKept(h *pb.Header) error {
	if r.payloads.get(keyOf(h)) != nil {
		return nil
	}
	payload, err := r.findPayload(keyOf(h))
	if payload != nil {
		r.payloads.restore(h.PayloadHeight, payload)
	}
	return err
}
