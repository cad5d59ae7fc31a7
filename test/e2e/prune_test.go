//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	blockkv "github.com/cometbft/cometbft/state/indexer/block/kv"
	txkv "github.com/cometbft/cometbft/state/txindex/kv"
	e2eapp "github.com/cometbft/cometbft/test/e2e/app"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/test/testnet"
)

// pruneLookUp reads a stopped node's index from its files, since RPC hides what is still to be deleted.
func pruneLookUp(t *testing.T, node *testnet.Node, committed testnet.Committed) (tx *abci.TxResult, block bool) {
	t.Helper()
	db := openDB(t, node, "tx_index")
	defer db.Close()
	tx, err := txkv.NewTxIndex(db).Get(committed.Tx.Hash())
	require.NoError(t, err)
	block, err = blockkv.New(dbm.NewPrefixDB(db, []byte("block_events"))).Has(committed.Height)
	require.NoError(t, err)
	return tx, block
}

func TestPruning(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		var retain uint64
		network := testnet.New(t, testnet.Spec{
			Validators: 1, Params: home.Params{Mode: mode, EpochLength: 5},
			App:       recordedApp(t, "socket", func(c *e2eapp.Config) { c.RetainBlocks = retain }),
			Configure: func(conf *cfg.Config) { conf.LogLevel = "txindex:debug,*:info" },
		})
		network.Start()
		node := network.Nodes[0]
		old := node.Commit("old=1")
		node.WaitHeight(old.Height + 40)
		node.Kill()
		tx, block := pruneLookUp(t, node, old)
		require.True(t, tx != nil && block, "a transaction that was reported committed is indexed after a crash")

		// The first sweep then covers the old height.
		retain = 30
		node.Start()
		node.Process().WaitLog("Pruned the index")
		ctx, proof := t.Context(), &rpcresult.FinalityProof{}
		node.Eventually("the old proof to go", func(ctx context.Context) error {
			return unless(node.Call(ctx, "finality_proof", map[string]any{"height": old.Height}, proof) != nil, "it is still served")
		})
		require.ErrorContains(t, node.Call(ctx, "finality_proof", map[string]any{"height": old.Height}, proof), "not stored")
		_, err := node.RPC().Block(ctx, &old.Height)
		require.ErrorContains(t, err, "is not available")
		_, err = node.RPC().Tx(ctx, old.Tx.Hash(), false)
		require.ErrorContains(t, err, "not found")
		recent := node.Commit("recent=1")
		node.Stop()
		tx, block = pruneLookUp(t, node, old)
		require.True(t, tx == nil && !block, "the old entries are deleted")

		// With pruning off again, what is left stays for the checks below, however slow they are.
		retain = 0
		node.Start()
		node.WaitHeight(recent.Height + 10)
		found, err := node.RPC().TxSearch(ctx, "tx.height > 0", true, nil, nil, "")
		require.NoError(t, err)
		require.Equal(t, 1, found.TotalCount)
		require.Equal(t, recent.Tx, found.Txs[0].Tx)
		proven, err := verifyOn(t, node, fmt.Sprint(recent.Height))
		require.NoError(t, err, "the hand-overs from genesis outlast the blocks")
		require.Equal(t, node.Block(recent.Height).Hash(), proven.BlockHash)
	})
}
