//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble"
	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	cmtstore "github.com/cometbft/cometbft/proto/tendermint/store"
	"github.com/cometbft/cometbft/store"
	e2eapp "github.com/cometbft/cometbft/test/e2e/app"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// withExtensions turns vote extensions on from height 2.
func withExtensions(c *e2eapp.Config) {
	c.VoteExtensionsUpdateHeight, c.VoteExtensionsEnableHeight = 0, 2
}

func swapTo(network *testnet.Network, engine testnet.Engine, flags ...string) {
	network.SetEngine(engine)
	network.Start(flags...)
}

// swapBack halts LinSBFT, and waits until a release of CometBFT has gone on from there.
func swapBack(t *testing.T, network *testnet.Network, stock testnet.Engine) {
	t.Helper()
	halt := haltTogether(t, network)
	swapTo(network, stock)
	network.WaitHeight(halt + 3)
}

// join has a new node of the network's engine sync from genesis, and leaves it running.
func join(t *testing.T, network *testnet.Network) *testnet.Node {
	t.Helper()
	node := network.AddFullNode(network.Running()...)
	node.Start()
	network.CheckSameBlocks()
	require.EqualValues(t, 1, node.WaitCaughtUp())
	return node
}

// storedHeight reads the block store of a stopped node.
func storedHeight(t *testing.T, node *testnet.Node) int64 {
	t.Helper()
	conf := node.Config()
	if conf.DBBackend != string(dbm.PebbleDBBackend) {
		db := openDB(t, node, "blockstore")
		defer db.Close()
		return store.LoadBlockStoreState(db).Height
	}
	db, err := pebble.Open(filepath.Join(conf.DBDir(), "blockstore.db"), &pebble.Options{ReadOnly: true})
	require.NoError(t, err)
	defer db.Close()
	encoded, loan, err := db.Get([]byte("blockStore"))
	require.NoError(t, err)
	defer loan.Close()
	var state cmtstore.BlockStoreState
	require.NoError(t, state.Unmarshal(encoded))
	return state.Height
}

// haltTogether restarts the running LinSBFT nodes with a halt height, and waits for each to stop there.
// They must be an even number, and no pair of them may have a quorum.
func haltTogether(t *testing.T, network *testnet.Network) (halt int64) {
	t.Helper()
	nodes := network.Running()
	network.WaitBlocks(1)
	network.Kill()
	for _, node := range nodes {
		halt = max(halt, storedHeight(t, node)+10)
	}

	// A quorum could halt and leave before the last has a peer. So they first link up in
	// pairs, which have no quorum, and whoever lags then has a partner that waits for it.
	for pair := range slices.Chunk(nodes, 2) {
		for _, node := range pair {
			node.Launch("--halt-height", fmt.Sprint(halt)).MayExit()
		}
		for _, node := range pair {
			node.WaitPeers(1)
		}
		for _, node := range pair {
			node.Process().Signal(syscall.SIGSTOP)
		}
	}
	for _, node := range nodes {
		node.Process().Signal(syscall.SIGCONT)
	}
	for _, node := range nodes {
		require.Equal(t, 0, node.Process().Wait())
		require.Regexp(t, fmt.Sprintf(`Reached the halt height .* height=%d\n`, halt), node.Process().Log())
	}
	return halt
}

func TestSwapThereAndBackUnderLoad(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 4, Engine: testnet.CometBFT, App: recordedApp(t, "socket", withExtensions)})
	network.Start()
	load := network.StartLoad(testnet.LoadSpec{})
	load.WaitMore(40)

	network.Kill() // in the middle of whatever round they are in
	swapTo(network, testnet.LinSBFT)
	load.WaitMore(40)

	swapBack(t, network, testnet.CometBFT)
	load.WaitMore(40)

	network.Stop() // one after the other, so that they stop at different heights
	swapTo(network, testnet.LinSBFT)
	load.WaitMore(40)
	committed := load.Stop()

	late := join(t, network) // it crosses the history of both engines
	network.CheckChain(committed)
	proveVoting(network, network.Nodes[1])
	checkWithLightClient(t, network, 1)
	network.Stop()
	validateStoredBlocks(t, late)
	for _, node := range network.Nodes {
		checkGrammar(t, node)
	}
}

// CometBFT has decided a block, but only node 0 has stored it: the others have sent
// their precommits and refuse everyone else's. Node 0 is then away during the swap.
func TestSwapKeepsABlockThatCometBFTDecided(t *testing.T) {
	const decided = 3
	network := testnet.New(t, testnet.Spec{
		Validators: 4, Engine: testnet.CometBFT,
		App:       recordedApp(t, "socket", withExtensions, "-refuse-at", fmt.Sprint(decided)),
		Configure: func(c *cfg.Config) { c.Consensus.TimeoutPropose = 2 * time.Second },
	})
	ahead, rest := network.Nodes[0], network.Nodes[1:]
	ahead.SetApp(recordedApp(t, "socket", withExtensions))
	network.Launch()
	ahead.WaitHeight(decided)
	network.WaitHeight(decided - 1) // the quorum may have left one behind
	want := ahead.Block(decided).Hash()
	network.Kill()
	for _, node := range rest {
		node.SetApp(recordedApp(t, "socket", withExtensions))
	}

	network.SetEngine(testnet.LinSBFT)
	for _, node := range rest {
		node.Start()
		require.Contains(t, node.Process().Log(), fmt.Sprint("height=", decided-1))
	}
	network.WaitHeight(decided + 2)
	require.Equal(t, want, rest[0].Block(decided).Hash())
	ahead.Start()
	proveVoting(network, rest[0])
	network.CheckSameBlocks()
}

func TestSwapSaysWhatToDoWhenTheLockIsUnknown(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 4})
	node := network.Nodes[0]
	state := `{"height":"1","round":2,"step":2}`
	require.NoError(t, os.WriteFile(node.Config().PrivValidatorStateFile(), []byte(state), 0o600))
	process := node.Launch()
	require.Equal(t, 1, process.Wait())
	require.Contains(t, process.Log(), "Start the validators under CometBFT again")
}
