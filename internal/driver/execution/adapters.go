package execution

import (
	"context"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
)

// watchedMempool signals the end of an update, which CometBFT's executor runs in
// the background, where an error would be a panic that nothing can catch.
type watchedMempool struct {
	mempool.Mempool
	update *mempoolUpdate
	logger log.Logger
}

// mempoolUpdate passes between the executor and the update of the block that it applies.
type mempoolUpdate struct {
	// keys are those of the block's transactions, or nil.
	keys []types.TxKey
	// limit says how much room the next block has.
	limit *hiddenLimit
	done  chan struct{}
}

// keyedMempool need not hash transactions whose keys are at hand.
type keyedMempool interface {
	UpdateKeys(height int64, keys []types.TxKey, results []*abcitypes.ExecTxResult, pre mempool.PreCheckFunc, post mempool.PostCheckFunc)
}

// sparingMempool makes fewer checks while blocks keep the application busy.
type sparingMempool interface {
	SetExecuting(executing bool)
}

func (w watchedMempool) Update(
	height int64, txs types.Txs, results []*abcitypes.ExecTxResult, _ mempool.PreCheckFunc, post mempool.PostCheckFunc,
) error {
	pre := chain.PreCheck(w.update.limit.next)
	if keyed, ok := w.Mempool.(keyedMempool); ok && len(w.update.keys) == len(txs) {
		keyed.UpdateKeys(height, w.update.keys, results, pre, post)
	} else if err := w.Mempool.Update(height, txs, results, pre, post); err != nil {
		w.logger.Error("Failed to update the mempool", "height", height, "err", err)
	}
	w.update.done <- struct{}{}
	return nil
}

// recorded answers for the application with what it has already said.
type recorded struct {
	proxy.AppConnConsensus
	response *abcitypes.ResponseFinalizeBlock
}

func (r recorded) FinalizeBlock(context.Context, *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	return r.response, nil
}

func (recorded) Commit(context.Context) (*abcitypes.ResponseCommit, error) {
	return &abcitypes.ResponseCommit{}, nil
}
