package portable

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"
	"github.com/cometbft/cometbft/version"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

func TestOnlyAPipelinedChainKeepsLargeBlocksInFiles(t *testing.T) {
	tx := make(types.Tx, 200<<10)
	_, _ = rand.Read(tx)
	block := types.MakeBlock(1, types.Txs{tx}, &types.Commit{}, nil)
	block.Version.Block, block.ProposerAddress = version.BlockProtocol, make([]byte, 20)
	parts, err := block.MakePartSet(types.BlockPartSizeBytes)
	require.NoError(t, err)

	for _, mode := range []home.Mode{home.Compatible, home.Pipelined} {
		n := &node{conf: cfg.DefaultConfig().SetRoot(t.TempDir()), genesis: &home.Genesis{Params: home.DefaultParams(mode)}}
		db, err := n.openDB(blockDBName)
		require.NoError(t, err)
		store.NewBlockStore(db).SaveBlock(block, parts, &types.Commit{Height: 1})
		require.NoError(t, db.Close())

		if mode == home.Compatible {
			db, err = dbm.NewGoLevelDB(blockDBName, n.conf.DBDir())
		} else {
			db, err = n.openDB(blockDBName)
		}
		require.NoError(t, err)
		blocks := store.NewBlockStore(db)
		require.Equal(t, block.Txs, blocks.LoadBlock(1).Txs)
		files := func() int {
			entries, _ := os.ReadDir(filepath.Join(n.conf.DBDir(), "blockstore.db", "bulk"))
			return len(entries)
		}
		require.Equal(t, mode == home.Pipelined, files() > 0)
		require.NoError(t, blocks.DeleteLatestBlock())
		require.Zero(t, files())
		require.NoError(t, db.Close())
	}
}

// Without this method each block costs a step for every block since the validators last changed.
func TestTheStateStoreKeepsCometBFTsQuickWayToTheValidators(t *testing.T) {
	validators, _ := types.RandValidatorSet(3, 10)
	stock := sm.NewStore(dbm.NewMemDB(), sm.StoreOptions{})
	state := sm.State{InitialHeight: 1, LastHeightValidatorsChanged: 1, Validators: validators, NextValidators: validators, LastValidators: validators}
	require.NoError(t, stock.Save(state))
	set, err := singleResults{Store: stock}.LoadValidatorsFast(2)
	require.NoError(t, err)
	require.Equal(t, validators.Validators, set.Validators, "the priorities are as stored")
}
