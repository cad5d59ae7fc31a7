package node

import (
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/stretchr/testify/require"
)

func TestSingleResultsAreWhereCometBFTLooks(t *testing.T) {
	db, err := dbm.NewGoLevelDBWithOpts("state", t.TempDir(), appendMostly)
	require.NoError(t, err)
	defer db.Close()
	stock := sm.NewStore(db, sm.StoreOptions{})
	store := singleResults{stock, db}
	full := &abcitypes.ResponseFinalizeBlock{AppHash: []byte{1}, TxResults: []*abcitypes.ExecTxResult{{Code: 7}}}
	for height, want := range []*abcitypes.ResponseFinalizeBlock{{}, {TxResults: full.TxResults}, full} {
		_, err := store.LoadLastFinalizeBlockResponse(int64(height))
		require.Error(t, err)
		require.NoError(t, store.SaveFinalizeBlockResponse(int64(height), want))
		got, err := store.LoadLastFinalizeBlockResponse(int64(height))
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	got, err := stock.LoadFinalizeBlockResponse(2)
	require.NoError(t, err)
	require.Equal(t, full, got)
}
