package execution

import (
	"context"
	"time"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
)

// recentHeights is above the most that a pipelined leader's execution may lag.
const recentHeights = 8

// ProgressAt returns the progress as it was at an executed height, or the latest if that is not kept.
func (e *Executor) ProgressAt(height int64) *chain.Progress {
	if p := e.recent[uint64(height)%recentHeights].Load(); p != nil && p.Height == height {
		return p
	}
	return e.Progress()
}

// Progress returns the latest progress, or nil before the handshake.
func (e *Executor) Progress() *chain.Progress { return e.progress.Load() }

func (e *Executor) publish(state sm.State, start origin.Place, unproven bool, took time.Duration) {
	// The sets fill caches on first use, which must not happen once goroutines share them.
	for _, set := range []*types.ValidatorSet{state.LastValidators, state.Validators, state.NextValidators} {
		if !set.IsNilOrEmpty() {
			set.TotalVotingPower()
			set.GetProposer()
		}
	}
	next := &chain.Progress{
		Height: chain.HeightOf(state), Origin: start.Height, OriginVersion: start.Version, State: state, Next: make(chan struct{}),
		Unproven: unproven, Took: took,
	}
	e.recent[uint64(next.Height)%recentHeights].Store(next)
	if old := e.progress.Swap(next); old != nil {
		close(old.Next)
	}
}

// Await waits until a height is executed.
func (e *Executor) Await(ctx context.Context, height int64) (*chain.Progress, error) {
	for {
		p := e.Progress()
		if p.Height >= height {
			return p, nil
		}
		select {
		case <-p.Next:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
