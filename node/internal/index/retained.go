package index

import (
	"context"
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/state/indexer"
	"github.com/cometbft/cometbft/state/txindex"
)

// retainedTxs hides the transactions of pruned blocks. Pruning removes their
// keys later and a few at a time, and CometBFT's search returns nil for half of one.
type retainedTxs struct {
	txindex.TxIndexer
	blocks sm.BlockStore
}

func (r retainedTxs) gone(tx *abci.TxResult) bool { return tx == nil || tx.Height < r.blocks.Base() }

func (r retainedTxs) Get(hash []byte) (*abci.TxResult, error) {
	tx, err := r.TxIndexer.Get(hash)
	if r.gone(tx) {
		return nil, err
	}
	return tx, err
}

func (r retainedTxs) Search(ctx context.Context, q *query.Query) ([]*abci.TxResult, error) {
	txs, err := r.TxIndexer.Search(ctx, q)
	return slices.DeleteFunc(txs, r.gone), err
}

// retainedBlocks hides pruned blocks.
type retainedBlocks struct {
	indexer.BlockIndexer
	blocks sm.BlockStore
}

func (r retainedBlocks) Search(ctx context.Context, q *query.Query) ([]int64, error) {
	heights, err := r.BlockIndexer.Search(ctx, q)
	base := r.blocks.Base()
	return slices.DeleteFunc(heights, func(height int64) bool { return height < base }), err
}
