package execution

import (
	"context"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
)

// watchedMempool signals the end of an update, which CometBFT's executor runs in
// the background, where an error would be a panic that nothing can catch.
type watchedMempool struct {
	mempool.Mempool
	updated chan<- struct{}
	logger  log.Logger
}

func (w watchedMempool) Update(
	height int64, txs types.Txs, results []*abcitypes.ExecTxResult, pre mempool.PreCheckFunc, post mempool.PostCheckFunc,
) error {
	if err := w.Mempool.Update(height, txs, results, pre, post); err != nil {
		w.logger.Error("Failed to update the mempool", "height", height, "err", err)
	}
	w.updated <- struct{}{}
	return nil
}

// offeredEvidence has CometBFT's executor propose the evidence that the caller chose.
type offeredEvidence struct {
	sm.EvidencePool
	offer types.EvidenceList
}

func (o *offeredEvidence) PendingEvidence(int64) ([]types.Evidence, int64) {
	return o.offer, (&types.EvidenceData{Evidence: o.offer}).ByteSize()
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
