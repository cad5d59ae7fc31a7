package portable

import (
	"strings"
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/stretchr/testify/require"
)

func TestSingleResultsAreWhereCometBFTLooks(t *testing.T) {
	db, err := dbm.NewGoLevelDBWithOpts("state", t.TempDir(), &appendMostly)
	require.NoError(t, err)
	defer db.Close()
	stock := sm.NewStore(db, sm.StoreOptions{})
	store := singleResults{Store: stock, db: db, recycle: true}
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

func TestPackedResultsComeBackWhole(t *testing.T) {
	db := dbm.NewMemDB()
	plain := singleResults{Store: sm.NewStore(db, sm.StoreOptions{}), db: db}
	packing := singleResults{Store: plain.Store, db: db, pack: true}
	want := &abcitypes.ResponseFinalizeBlock{AppHash: make([]byte, 1<<20), Events: []abcitypes.Event{{Type: "block"}}}
	for i := range 3*resultsPerPiece + 1 {
		want.TxResults = append(want.TxResults, &abcitypes.ExecTxResult{Code: uint32(i), Log: strings.Repeat("log", i*i%1000)})
	}
	for height, writer := range []singleResults{plain, packing} {
		require.NoError(t, writer.SaveFinalizeBlockResponse(int64(height), want))
		got, err := packing.LoadFinalizeBlockResponse(int64(height))
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	for stored, cause := range map[string]string{"\x00\x02": "not in format version 1", "\x00\x01\xff\xff\xff\xff\x0f": "damaged"} {
		require.NoError(t, db.Set(resultsKey(5), []byte(stored)))
		_, err := packing.LoadFinalizeBlockResponse(5)
		require.ErrorContains(t, err, cause)
	}
}
