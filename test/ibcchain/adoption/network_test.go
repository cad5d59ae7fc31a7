//go:build e2e

package adoption

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	slashingtypes "github.com/cosmos/cosmos-sdk/x/slashing/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/ibcchain/chain"
	"github.com/linsbft/linsbft/test/ibcchain/relayer"
)

// userFunds is how much of the chain's own coin its user has in genesis.
const userFunds = 1000

// network is the nodes of one chain.
type network struct {
	t   *testing.T
	id  string
	dir string
	// coin is a denomination that no other chain has.
	coin  string
	user  cryptotypes.PrivKey
	nodes []*node
	// gateway is the node that users and the relayer talk to.
	gateway *node
	remote  *relayer.Chain
}

// stake returns the coins that give a voting power.
func stake(power int64) sdk.Coin {
	return sdk.NewCoin(sdk.DefaultBondDenom, sdk.TokensFromConsensusPower(power, sdk.DefaultPowerReduction))
}

// newNetwork lays out a chain with the SDK's own commands, and starts nothing.
func newNetwork(t *testing.T, program, id, coin string, powers ...int64) *network {
	t.Helper()
	n := &network{t: t, id: id, dir: homesDir(t), coin: coin, user: secp256k1.GenPrivKey()}
	for range powers {
		n.gateway = n.addNode(program)
	}
	relayerKey := secp256k1.GenPrivKey()
	n.writeGenesis(program, powers, relayerKey)
	for _, node := range n.nodes {
		n.connect(node)
	}
	var err error
	n.remote, err = relayer.NewChain(chain.Encoding(), id, n.gateway.config.RPC.ListenAddress, relayerKey)
	require.NoError(t, err)
	return n
}

// homesDir returns a directory that outlasts a test that fails.
func homesDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "linsbft-test-")
	require.NoError(t, err)
	t.Cleanup(func() {
		if t.Failed() || os.Getenv("LINSBFT_TEST_KEEP") != "" {
			t.Logf("the homes and logs are in %s", dir)
			return
		}
		require.NoError(t, os.RemoveAll(dir))
	})
	return dir
}

func (n *network) addNode(program string) *node {
	n.t.Helper()
	added := newNode(n.t, program, n.id, filepath.Join(n.dir, fmt.Sprintf("%s%d", n.coin, len(n.nodes))))
	n.nodes = append(n.nodes, added)
	return added
}

func (n *network) writeGenesis(program string, powers []int64, relayerKey cryptotypes.PrivKey) {
	n.t.Helper()
	first := n.nodes[0]
	fund := func(key cryptotypes.PrivKey, coins sdk.Coin) {
		first.run(program, "genesis", "add-genesis-account", relayer.Address(key).String(), coins.String())
	}
	fund(n.user, sdk.NewInt64Coin(n.coin, userFunds))
	fund(relayerKey, stake(1))
	fund(chain.Authority(), stake(1000))
	for i, node := range n.nodes {
		fund(node.operator, stake(powers[i]))
	}
	n.lengthenSlashingWindow()

	gentxs := filepath.Join(n.dir, "gentxs")
	require.NoError(n.t, os.Mkdir(gentxs, 0o700))
	for i, node := range n.nodes {
		n.shareGenesis(node)
		node.run(program, "keys", "import-hex", "operator", hex.EncodeToString(node.operator.Bytes()), "--keyring-backend", "test")
		node.run(program, "genesis", "gentx", "operator", stake(powers[i]).String(), "--keyring-backend", "test",
			"--chain-id", n.id, "--ip", "127.0.0.1", "--output-document", filepath.Join(gentxs, node.name+".json"))
	}
	first.run(program, "genesis", "collect-gentxs", "--gentx-dir", gentxs)
}

// lengthenSlashingWindow sets a live chain's window. At these block times the default would jail a node that is slow to start.
func (n *network) lengthenSlashingWindow() {
	n.t.Helper()
	path := n.nodes[0].config.GenesisFile()
	state, genesis, err := genutiltypes.GenesisStateFromGenFile(path)
	require.NoError(n.t, err)
	slashing := slashingtypes.DefaultGenesisState()
	slashing.Params.SignedBlocksWindow = 10_000
	state[slashingtypes.ModuleName] = chain.Encoding().Codec.MustMarshalJSON(slashing)
	genesis.AppState, err = json.Marshal(state)
	require.NoError(n.t, err)
	require.NoError(n.t, genesis.SaveAs(path))
}

func (n *network) shareGenesis(with *node) {
	n.t.Helper()
	genesis, err := os.ReadFile(n.nodes[0].config.GenesisFile())
	require.NoError(n.t, err)
	require.NoError(n.t, os.WriteFile(with.config.GenesisFile(), genesis, 0o600))
}

// connect gives a node the genesis file, and all others as peers.
func (n *network) connect(node *node) {
	n.t.Helper()
	n.shareGenesis(node)
	var peers []string
	for _, other := range n.nodes {
		if other != node {
			peers = append(peers, other.peer)
		}
	}
	node.config.P2P.PersistentPeers = strings.Join(peers, ",")
	node.saveConfig()
}

// start runs a release on every node, and does not wait for blocks.
func (n *network) start(program string) {
	n.t.Helper()
	for _, node := range n.nodes {
		node.start(program)
	}
	for _, node := range n.nodes {
		if node.signer != nil {
			node.startSigner()
		}
	}
}

// agreeAt checks that all nodes have the same block at a height, and so the same state before it.
func (n *network) agreeAt(height int64) {
	n.t.Helper()
	want := n.gateway.header(height).Hash()
	for _, node := range n.nodes {
		require.Equal(n.t, want, node.header(height).Hash(), "block %d of %s", height, node.name)
	}
}

// send returns the height of a transaction, which must succeed.
func (n *network) send(key cryptotypes.PrivKey, message sdk.Msg) int64 {
	n.t.Helper()
	result, err := n.remote.Send(n.t.Context(), key, message)
	require.NoError(n.t, err)
	return result.Height
}

// holdings returns an account's amounts by denomination, as a node has them.
func (n *network) holdings(at *node, account sdk.AccAddress) map[string]int64 {
	n.t.Helper()
	bank := banktypes.NewQueryClient(n.remote.Queries.WithClient(at.rpc))
	answer, err := bank.AllBalances(n.t.Context(), &banktypes.QueryAllBalancesRequest{Address: account.String()})
	require.NoError(n.t, err)
	amounts := make(map[string]int64)
	for _, coin := range answer.Balances {
		amounts[coin.Denom] = coin.Amount.Int64()
	}
	return amounts
}
