//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/store"
	e2eapp "github.com/cometbft/cometbft/test/e2e/app"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

func swapTo(network *testnet.Network, engine testnet.Engine, flags ...string) {
	network.SetEngine(engine)
	network.Start(flags...)
}

// haltTogether restarts four LinSBFT validators with a halt height, and waits for each to stop there.
func haltTogether(t *testing.T, network *testnet.Network) (halt int64) {
	t.Helper()
	network.WaitBlocks(1)
	network.Kill()
	for _, node := range network.Nodes {
		db := openDB(t, node, "blockstore")
		halt = max(halt, store.LoadBlockStoreState(db).Height+10)
		require.NoError(t, db.Close())
	}

	// Three could halt and leave before the fourth has a peer. So they first link up in
	// pairs, which have no quorum, and whoever lags then has a partner that waits for it.
	for pair := range slices.Chunk(network.Nodes, 2) {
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
	for _, node := range network.Nodes {
		node.Process().Signal(syscall.SIGCONT)
	}
	for _, node := range network.Nodes {
		require.Equal(t, 0, node.Process().Wait())
		require.Regexp(t, fmt.Sprintf(`Reached the halt height .* height=%d\n`, halt), node.Process().Log())
	}
	return halt
}

func TestSwapThereAndBackUnderLoad(t *testing.T) {
	network := testnet.New(t, testnet.Spec{
		Validators: 4, Engine: testnet.CometBFT, App: recordedApp(t, "socket", func(c *e2eapp.Config) {
			c.VoteExtensionsUpdateHeight, c.VoteExtensionsEnableHeight = 0, 2
		}),
	})
	network.Start()
	load := network.StartLoad(testnet.LoadSpec{})
	load.WaitMore(40)

	network.Kill() // in the middle of whatever round they are in
	swapTo(network, testnet.LinSBFT)
	load.WaitMore(40)
	halt := haltTogether(t, network)

	swapTo(network, testnet.CometBFT)
	load.WaitMore(40)
	network.WaitHeight(halt + 3)

	network.Stop() // one after the other, so that they stop at different heights
	swapTo(network, testnet.LinSBFT)
	load.WaitMore(40)
	committed := load.Stop()

	// A new node crosses the history of both engines.
	network.AddFullNode().Start()
	network.CheckChain(committed)
	proveVoting(network, network.Nodes[1])
	checkWithLightClient(t, network, 1)
	network.Stop()
	validateStoredBlocks(t, network.Nodes[4])
	for _, node := range network.Nodes {
		checkGrammar(t, node)
	}
}

// CometBFT has decided a block, but only node 0 has stored it: the others have sent
// their precommits and refuse everyone else's. Node 0 is then away during the swap.
func TestSwapKeepsABlockThatCometBFTDecided(t *testing.T) {
	const decided = 3
	extensions := func(c *e2eapp.Config) { c.VoteExtensionsUpdateHeight, c.VoteExtensionsEnableHeight = 0, 2 }
	network := testnet.New(t, testnet.Spec{
		Validators: 4, Engine: testnet.CometBFT,
		App:       recordedApp(t, "socket", extensions, "-refuse-at", fmt.Sprint(decided)),
		Configure: func(c *cfg.Config) { c.Consensus.TimeoutPropose = 2 * time.Second },
	})
	ahead, rest := network.Nodes[0], network.Nodes[1:]
	ahead.SetApp(recordedApp(t, "socket", extensions))
	network.Launch()
	ahead.WaitHeight(decided)
	network.WaitHeight(decided - 1) // the quorum may have left one behind
	want := ahead.Block(decided).Hash()
	network.Kill()
	for _, node := range rest {
		node.SetApp(recordedApp(t, "socket", extensions))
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
