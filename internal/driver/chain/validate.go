package chain

import (
	"fmt"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
)

// MakeBlock returns the block after a state. It is the same in every build.
func MakeBlock(state sm.State, txs types.Txs, lastCommit *types.Commit, evidence types.EvidenceList, proposer []byte) *types.Block {
	block := types.MakeBlock(HeightOf(state)+1, txs, lastCommit, evidence)
	block.Populate(
		state.Version.Consensus, state.ChainID, NextTime(state, lastCommit), state.LastBlockID,
		state.Validators.Hash(), state.NextValidators.Hash(), state.ConsensusParams.Hash(),
		state.AppHash, state.LastResultsHash, proposer,
	)
	return block
}

// Validate checks a block that has passed ValidateBasic against the state before it, but not the truth of its evidence.
// The checks are CometBFT's, except that the time may be that of any release, since a chain's history may come from any.
func Validate(state sm.State, block *types.Block) error {
	stock := sm.NewBlockExecutor(nil, log.NewNopLogger(), nil, nil, sm.EmptyEvidencePool{}, nil)
	if state.LastBlockHeight == 0 {
		return stock.ValidateBlock(state, block)
	}
	// This build's release sees a copy with the time that it expects.
	expected, err := sm.MedianTime(block.LastCommit, state.LastValidators)
	if err != nil {
		return err
	}
	redated, before := &types.Block{Header: block.Header, Data: block.Data, Evidence: block.Evidence, LastCommit: block.LastCommit}, state
	redated.Time, before.LastBlockTime = expected, expected.Add(-time.Nanosecond)
	switch err := stock.ValidateBlock(before, redated); {
	case err != nil:
		return err
	case !block.Time.After(state.LastBlockTime):
		return fmt.Errorf("block time %v is not after the last block's, %v", block.Time, state.LastBlockTime)
	case !hasKnownTime(state, block):
		return fmt.Errorf("invalid block time %v: its last commit gives %v", block.Time, NextTime(state, block.LastCommit))
	}
	return nil
}
