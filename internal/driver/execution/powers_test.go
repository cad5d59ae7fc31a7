package execution

import (
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/crypto/ed25519"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

func TestABlockDoesNotStepThePrioritiesOfAllBefore(t *testing.T) {
	genesis := &types.GenesisDoc{ChainID: "test"}
	for power := range int64(3) {
		genesis.Validators = append(genesis.Validators, types.GenesisValidator{PubKey: ed25519.GenPrivKey().PubKey(), Power: 100 + power})
	}
	state, err := sm.MakeGenesisState(genesis)
	require.NoError(t, err)
	states := sm.NewStore(dbm.NewMemDB(), sm.StoreOptions{})
	for ; state.LastBlockHeight < 5; state.LastBlockHeight++ {
		require.NoError(t, states.Save(state))
		state.LastValidators = state.Validators
	}
	stepped, err := states.LoadValidators(5)
	require.NoError(t, err)
	require.NotEqual(t, state.Validators.Validators, stepped.Validators)
	got, err := New(Config{States: states}).states.LoadValidators(5)
	require.NoError(t, err)
	require.Equal(t, state.Validators.Validators, got.Validators)
}
