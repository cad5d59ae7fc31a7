package testnet

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// The economy of an SDK chain, in its one coin, "stake".
const (
	// SDKPowerUnit is the stake that gives one unit of voting power.
	SDKPowerUnit int64 = 1_000_000
	// SDKGenesisStake is what each genesis validator has bonded, unless the spec gives powers.
	SDKGenesisStake = 100 * SDKPowerUnit
	// SDKGenesisFunds is what each node's account is given in genesis, before it bonds.
	SDKGenesisFunds = 10_000 * SDKPowerUnit
	// SDKTxGas is the gas limit of each transaction that the harness sends.
	SDKTxGas = 1_000_000

	sdkChainID = "sdk-test"
	// sdkKeyName names the one account in each node's keyring.
	sdkKeyName = "operator"
)

// SDKSlashingWindow is the number of blocks of which a validator must sign half.
// That half must outlast a slow start of an engine.
const SDKSlashingWindow = 40

// sdkGenesis shortens jailing and unbonding. A minute in jail is the least that the SDK takes as valid.
var sdkGenesis = map[string]string{
	"app_state.slashing.params.signed_blocks_window":   strconv.Itoa(SDKSlashingWindow),
	"app_state.slashing.params.min_signed_per_window":  "0.5",
	"app_state.slashing.params.downtime_jail_duration": "60s",
	"app_state.staking.params.unbonding_time":          "20s",
}

// SDKSpec describes a network that runs the Cosmos SDK chain in test/sdkchain.
type SDKSpec struct {
	// Spec is as for New, except that the SDK writes the homes and only the
	// Transport of App counts.
	Spec
	// Mempool switches on the SDK's own mempool, from which it then builds blocks.
	Mempool bool
	// OptimisticExecution executes a block as soon as its proposal is accepted.
	OptimisticExecution bool
	// SnapshotInterval is the number of heights between state-sync snapshots, or 0 for none.
	SnapshotInterval int
	// Flags are added to the application's `start`.
	Flags []string
	// OneProcess runs each node as the chain's own `start`, with the engine inside.
	// Engine is then SDKOnLinSBFT, the default, or SDKOnCometBFT.
	OneProcess bool
}

// SDKAccount is the account that belongs to a node.
type SDKAccount struct {
	Address  string `json:"address"`
	Mnemonic string `json:"mnemonic"`
	// Operator is the same account as a validator's address.
	Operator string `json:"-"`
}

// SDKChain is a network whose nodes run the SDK chain, with engine and
// application sharing the home that the SDK wrote.
type SDKChain struct {
	*Network
	binary   string
	accounts map[*Node]SDKAccount
}

// NewSDK lays out an SDK chain with the SDK's own commands, and starts nothing.
func NewSDK(tb testing.TB, spec SDKSpec) *SDKChain {
	tb.Helper()
	c := &SDKChain{
		binary:   buildOnce(tb, sdkModule, string(SDKOnCometBFT)),
		accounts: make(map[*Node]SDKAccount),
	}
	spec.App = App{Transport: spec.App.Transport, Command: func(node *Node) []string { return c.startCommand(spec, node) }}
	if spec.OneProcess {
		c.useOneProcess(tb, &spec)
	}
	c.Network = newNetwork(tb, spec.Spec)
	spec.Spec = c.spec
	c.sdkLayout = true
	c.initHome = func(dir string) {
		Run(tb, c.binary, "init", filepath.Base(dir), "--chain-id", sdkChainID, "--home", dir)
	}
	for range spec.Validators + spec.FullNodes {
		c.initHome(c.nextHome())
		node := c.adopt()
		c.CLI(c.Nodes[0], "genesis", "add-genesis-account", c.Account(node).Address, stake(SDKGenesisFunds))
	}
	for path, value := range sdkGenesis {
		c.SetGenesis(path, value)
	}
	gentxDir := filepath.Join(c.Dir, "gentxs")
	require.NoError(tb, os.Mkdir(gentxDir, 0o700))
	for i, node := range c.Nodes[:spec.Validators] {
		bonded := SDKGenesisStake
		if len(spec.Powers) > 0 {
			bonded = spec.Powers[i] * SDKPowerUnit
		}
		c.CLI(node, "genesis", "gentx", sdkKeyName, stake(bonded), "--chain-id", sdkChainID, "--ip", "127.0.0.1",
			"--output-document", filepath.Join(gentxDir, node.Name+".json"))
	}
	c.CLI(c.Nodes[0], "genesis", "collect-gentxs", "--gentx-dir", gentxDir)
	c.shareGenesis()
	// These come last: the SDK's commands drop the linsbft section, and rewrite the peers.
	c.setParams()
	c.Connect(spec.Topology)
	return c
}

func (c *SDKChain) startCommand(spec SDKSpec, node *Node) []string {
	return append([]string{
		c.binary, "start", "--home", node.Home, "--with-comet=false",
		"--address", node.AppAddress(), "--transport", node.Config().ABCI, "--grpc.enable=false",
	}, spec.startFlags()...)
}

func (spec SDKSpec) startFlags() []string {
	flags := []string{
		"--log_no_color",
		"--optimistic-execution=" + strconv.FormatBool(spec.OptimisticExecution),
		"--state-sync.snapshot-interval", strconv.Itoa(spec.SnapshotInterval),
	}
	if spec.Mempool {
		flags = append(flags, "--mempool.max-txs", "5000")
	}
	return append(flags, spec.Flags...)
}

// CLI runs the chain's command line on a node's home, against that node's RPC,
// and returns the output, which is JSON where there is a choice.
func (c *SDKChain) CLI(node *Node, args ...string) string {
	c.tb.Helper()
	settings := fmt.Sprintf("chain-id = %q\nnode = %q\nkeyring-backend = \"test\"\noutput = \"json\"\nbroadcast-mode = \"sync\"\n",
		sdkChainID, node.RPCURL())
	require.NoError(c.tb, os.WriteFile(filepath.Join(node.Home, "config", "client.toml"), []byte(settings), 0o600))
	return Run(c.tb, append([]string{c.binary, "--home", node.Home}, args...)...)
}

// Account returns a node's account. That of a node added later has no funds.
func (c *SDKChain) Account(node *Node) SDKAccount {
	c.tb.Helper()
	account, known := c.accounts[node]
	if !known {
		require.NoError(c.tb, json.Unmarshal([]byte(c.CLI(node, "keys", "add", sdkKeyName, "--output", "json")), &account))
		var operator struct {
			Address string `json:"address"`
		}
		require.NoError(c.tb, json.Unmarshal([]byte(c.CLI(node, "keys", "show", sdkKeyName, "--bech", "val", "--output", "json")), &operator))
		account.Operator = operator.Address
		c.accounts[node] = account
	}
	return account
}

func stake(amount int64) string {
	return fmt.Sprintf("%dstake", amount)
}
