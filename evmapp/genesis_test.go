package evmapp

import (
	"encoding/json"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp/contracts"
)

func TestDevAccountsAreTheUsualOnes(t *testing.T) {
	t.Parallel()
	require.Len(t, dev, 10)
	require.Equal(t, "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266", dev[0].Address.Hex())
	require.Equal(t, "0xa0Ee7A142d267C1f36714E4a8F75612F20a79720", dev[9].Address.Hex())
}

func TestInitChainMayRepeatButNotChange(t *testing.T) {
	t.Parallel()
	n := openNode(t, testConfig(t.TempDir()))
	_, err := n.client.ChainID(ctx)
	require.ErrorContains(t, err, "no chain yet")
	require.Contains(t, n.check(pay(dev[0], 0)).Log, "no chain yet")

	g := testGenesis()
	first, err := n.InitChain(ctx, initRequest(t, g))
	require.NoError(t, err)
	require.EqualValues(t, g.GasLimit, first.ConsensusParams.Block.MaxGas)
	require.Equal(t, []abci.ValidatorUpdate{
		abci.Ed25519ValidatorUpdate(g.Validators[0].PubKey, 100), abci.Ed25519ValidatorUpdate(g.Validators[1].PubKey, 50),
	}, first.Validators)
	requireAmount(t, Ether(150), n.balance(contracts.StakingAddress()))

	require.NoError(t, n.Close())
	n = openNode(t, n.config)
	require.Zero(t, n.info().LastBlockHeight)
	again, err := n.InitChain(ctx, initRequest(t, g))
	require.NoError(t, err)
	require.Equal(t, first, again)

	g.ChainID++
	_, err = n.InitChain(ctx, initRequest(t, g))
	require.ErrorContains(t, err, "made from another genesis")
}

func TestHomeAndPortServeOneApplication(t *testing.T) {
	t.Parallel()
	n := openNode(t, testConfig(t.TempDir()))
	_, err := Open(n.config)
	require.ErrorContains(t, err, "in use by another process")
	config := testConfig(t.TempDir())
	config.RPCAddress = n.RPCAddress()
	_, err = Open(config)
	require.ErrorContains(t, err, "address already in use")
}

func TestBadGenesisNamesItsFault(t *testing.T) {
	t.Parallel()
	for want, spoil := range map[string]func(*Genesis){
		"has version 2":            func(g *Genesis) { g.Version = 2 },
		"chain_id is 0":            func(g *Genesis) { g.ChainID = 0 },
		"gas_limit is 1":           func(g *Genesis) { g.GasLimit = 1 },
		"max_validators is 0":      func(g *Genesis) { g.MaxValidators = 0 },
		"slash_basis_points":       func(g *Genesis) { g.SlashBasisPoints = 10_001 },
		"min_stake must be":        func(g *Genesis) { g.MinStake = nil },
		"number of validators":     func(g *Genesis) { g.Validators = nil },
		"not an Ed25519 key":       func(g *Genesis) { g.Validators[0].PubKey = []byte{1} },
		"listed twice":             func(g *Genesis) { g.Validators[1].PubKey = g.Validators[0].PubKey },
		"validator 1 has no owner": func(g *Genesis) { g.Validators[1].Owner = common.Address{} },
		"validator 0: stake":       func(g *Genesis) { g.Validators[0].Stake = math.NewHexOrDecimal256(1) },
		"is reserved":              func(g *Genesis) { g.Alloc[contracts.StakingAddress()] = types.Account{Balance: common.Big1} },
	} {
		g := testGenesis()
		spoil(g)
		req := initRequest(t, testGenesis())
		var err error
		req.AppStateBytes, err = json.Marshal(g)
		require.NoError(t, err)
		_, _, err = buildGenesis(req)
		require.ErrorContains(t, err, want)
	}
}

func FuzzGenesis(f *testing.F) {
	valid := initRequest(f, testGenesis())
	f.Add(valid.AppStateBytes)
	f.Add([]byte(`{"version":1,"validators":[null],"alloc":null}`))
	f.Fuzz(func(t *testing.T, appState []byte) {
		genesis, validators, err := buildGenesis(&abci.RequestInitChain{AppStateBytes: appState, ConsensusParams: valid.ConsensusParams})
		if err == nil {
			require.NotEmpty(t, validators)
			require.NotEqual(t, types.EmptyRootHash, genesis.ToBlock().Root())
		}
	})
}
