package execution

import (
	"context"
	"fmt"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
)

// Prepare makes the block after p with PrepareProposal. CometBFT's executor
// would do, but the time and the room that it gives a block depend on its release.
func (e *Executor) Prepare(
	ctx context.Context, p *chain.Progress, lastCommit *types.ExtendedCommit, list types.EvidenceList, proposer []byte,
) (*types.Block, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.Progress() != p {
		return nil, ErrMoved
	}
	state, params, commit := p.State, p.State.ConsensusParams, lastCommit.ToCommit()
	room := max(0, chain.Room(state)-(&types.EvidenceData{Evidence: list}).ByteSize())
	offered := room
	if params.Block.MaxBytes == -1 {
		offered = -1 // the application asks to see the whole mempool
	}
	// Cancelling a call would leave the application in the middle of it.
	response, err := e.cfg.Consensus.PrepareProposal(context.WithoutCancel(ctx), &abcitypes.RequestPrepareProposal{
		Height: p.Height + 1, Time: chain.NextTime(state, commit), ProposerAddress: proposer, NextValidatorsHash: state.NextValidators.Hash(),
		MaxTxBytes: room, Txs: e.pool.ReapMaxBytesMaxGas(offered, params.Block.MaxGas).ToSliceOfBytes(), Misbehavior: list.ToABCI(),
		LocalLastCommit: sm.BuildExtendedCommitInfo(lastCommit, state.LastValidators, state.InitialHeight, params.ABCI),
	})
	if err != nil {
		return nil, err
	}
	txs := types.ToTxs(response.Txs)
	if err := txs.Validate(room); err != nil {
		return nil, fmt.Errorf("the answer to PrepareProposal: %w", err)
	}
	return chain.MakeBlock(state, txs, commit, list, proposer), nil
}
