package portable

import (
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/libs/log"
	cmtstore "github.com/cometbft/cometbft/proto/tendermint/store"
	"github.com/cometbft/cometbft/store"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

func TestAChargeInAPrunedBlockStillClosesTheWayBack(t *testing.T) {
	n := &node{ctx: t.Context(), blockDB: dbm.NewMemDB(), genesis: home.NewGenesis("test-", nil, home.DefaultParams(home.Compatible))}
	n.logger = log.NewNopLogger()
	store.SaveBlockStoreState(&cmtstore.BlockStoreState{Base: 50, Height: 60}, n.blockDB) //nolint:staticcheck // the other way takes a batch
	n.blocks = store.NewBlockStore(n.blockDB)
	note, err := n.searchWayBack()
	require.NoError(t, err)
	require.Zero(t, note)

	fault := append(append([]byte("linsbft/evidence/"), make([]byte, 32+20+7)...), 9)
	require.NoError(t, n.blockDB.Set(fault, []byte{1}))
	note, err = n.searchWayBack()
	require.NoError(t, err)
	require.Equal(t, home.WayBack{First: 49, Last: 49}, note)
}
