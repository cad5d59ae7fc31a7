package execution

import (
	"fmt"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	sm "github.com/cometbft/cometbft/state"
)

// hiddenLimit keeps block.max_bytes from CometBFT's executor while that applies one block. The executor
// uses it only for a check of the mempool's, which we replace. Making that check panics, where nothing can
// recover, unless each validator has room for the longest signature that the release knows.
type hiddenLimit struct {
	// next is the state after the block, as far as the room in a block depends on it.
	next sm.State
	// response, if set, has lost its true updates for now.
	response *abcitypes.ResponseFinalizeBlock
	updates  *cmtproto.ConsensusParams
}

// hideIn returns the state to give the executor.
func (h *hiddenLimit) hideIn(state sm.State) sm.State {
	*h = hiddenLimit{next: sm.State{ConsensusParams: state.ConsensusParams, LastValidators: state.Validators, Validators: state.NextValidators}}
	state.ConsensusParams.Block.MaxBytes = -1
	return state
}

// hideInResponse follows the storing of the results, which the executor reads next.
func (h *hiddenLimit) hideInResponse(response *abcitypes.ResponseFinalizeBlock) error {
	updates := response.ConsensusParamUpdates
	if updates == nil {
		return nil
	}
	h.next.ConsensusParams = h.next.ConsensusParams.Update(updates)
	if err := h.next.ConsensusParams.ValidateBasic(); err != nil {
		return fmt.Errorf("the application's new consensus parameters: %w", err)
	}
	if updates.Block != nil {
		hidden := *updates
		hidden.Block = &cmtproto.BlockParams{MaxBytes: -1, MaxGas: updates.Block.MaxGas}
		h.response, h.updates, response.ConsensusParamUpdates = response, updates, &hidden
	}
	return nil
}

// restore puts the limit back, before the state is stored and the results are published.
func (h *hiddenLimit) restore(state sm.State) sm.State {
	if h.response != nil {
		h.response.ConsensusParamUpdates, h.response = h.updates, nil
	}
	state.ConsensusParams.Block.MaxBytes = h.next.ConsensusParams.Block.MaxBytes
	return state
}
