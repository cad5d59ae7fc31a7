package portable

import (
	"fmt"

	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/node/internal/statesync"
)

// placeBootstrapped finds the consensus chain for a home that CometBFT's bootstrap-state made: a state with no block and
// no origin. The handshake would take that for a swap at its height, and begin a chain that no peer is on.
func (n *node) placeBootstrapped() error {
	if n.pipelined() || n.blocks.Height() > 0 {
		return nil
	}
	state, err := n.states.Load()
	if err != nil {
		return fmt.Errorf("reading the state: %w", err)
	}
	height := state.LastBlockHeight
	if _, placed, err := origin.Load(n.blockDB, state); err != nil || placed || height == 0 {
		return err
	}
	start, err := statesync.Locate(n.ctx, n.genesis, n.conf.StateSync.RPCServers, state)
	if err != nil {
		return fmt.Errorf("this home was bootstrapped at height %d, and cannot join until it knows that block's epoch; "+
			"statesync.rpc_servers must name running LinSBFT nodes that hold the block: %w", height, err)
	}
	// The epoch goes first: once the origin is marked, a restart does not come back here.
	if err := n.beginChain(start); err != nil {
		return err
	}
	n.logger.Info("Starting from a bootstrapped state", "height", height, "origin", start.Origin.Height)
	return origin.Mark(n.blockDB, start.Origin, height, state.LastBlockID.Hash, true)
}
