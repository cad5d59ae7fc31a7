package abci

import (
	"bytes"
	"context"
	"fmt"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Progress is the state after the latest executed block. Do not change it.
type Progress struct {
	// Height is the ABCI height executed: one below the initial height at genesis.
	Height int64
	// Origin is the ABCI height after which the consensus chain starts.
	Origin int64
	State  sm.State
	// Next is closed when newer progress exists.
	Next chan struct{}

	// committee is who would be seated if the epoch closed now.
	committee []*pb.Member
	// unproven says that no header holds the latest app hash yet.
	unproven bool
}

// Progress returns the latest progress.
func (d *Driver) Progress() *Progress { return d.progress.Load() }

func heightOf(state sm.State) int64 { return max(state.LastBlockHeight, state.InitialHeight-1) }

func (d *Driver) publish(state sm.State, origin int64, unproven bool) {
	// The sets fill caches on first use, which must not happen once goroutines share them.
	for _, set := range []*types.ValidatorSet{state.LastValidators, state.Validators, state.NextValidators} {
		if !set.IsNilOrEmpty() {
			set.TotalVotingPower()
			set.GetProposer()
		}
	}
	next := &Progress{
		Height: heightOf(state), Origin: origin, State: state, Next: make(chan struct{}),
		committee: Committee(state.Validators, d.cfg.MaxValidators), unproven: unproven,
	}
	if old := d.progress.Swap(next); old != nil {
		close(old.Next)
	}
}

// await waits until a height is executed.
func (d *Driver) await(ctx context.Context, height int64) (*Progress, error) {
	for {
		p := d.Progress()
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

// executionAt returns the result of an executed height, or nil if it is not stored.
func (d *Driver) executionAt(p *Progress, height int64) *pb.Execution {
	if height < p.State.InitialHeight {
		return nil
	}
	if height == p.Height {
		return &pb.Execution{Height: height, BlockHash: p.State.LastBlockID.Hash, AppHash: p.State.AppHash}
	}
	next := d.cfg.Blocks.LoadBlockMeta(height + 1)
	if next == nil {
		return nil
	}
	return &pb.Execution{Height: height, BlockHash: next.Header.LastBlockID.Hash, AppHash: next.Header.AppHash}
}

// compareExecution reports how this node's result differs from the one in a header.
func (d *Driver) compareExecution(p *Progress, theirs *pb.Execution) error {
	if theirs.GetHeight() > p.Height {
		return nil
	}
	ours := d.executionAt(p, theirs.GetHeight())
	switch {
	case ours == nil:
		return nil
	case !bytes.Equal(ours.AppHash, theirs.AppHash):
		return fmt.Errorf("app hash mismatch at height %d: this node's application returned %X, the network has %X",
			ours.Height, ours.AppHash, theirs.AppHash)
	case !bytes.Equal(ours.BlockHash, theirs.BlockHash):
		return fmt.Errorf("block hash mismatch at height %d: this node has %X, the network has %X; "+
			"the application gave other results, validators or parameters", ours.Height, ours.BlockHash, theirs.BlockHash)
	}
	return nil
}
