package chain

import (
	"time"

	sm "github.com/cometbft/cometbft/state"
)

// Progress is the state after the latest executed block. Do not change it.
type Progress struct {
	// Height is the ABCI height executed: one below the initial height at genesis.
	Height int64
	// Origin is the ABCI height after which the consensus chain starts.
	Origin int64
	// OriginVersion is the protocol version of that chain's first epoch.
	OriginVersion uint32
	State         sm.State
	// Next is closed when newer progress exists.
	Next chan struct{}

	// Unproven says that no header holds the latest app hash yet.
	Unproven bool
	// Took is how long this node took to apply the block, or zero if that is not known.
	Took time.Duration
}

// HeightOf returns the height executed: one below the initial height at genesis.
func HeightOf(state sm.State) int64 { return max(state.LastBlockHeight, state.InitialHeight-1) }
