//go:build e2e

package e2e

import (
	"fmt"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

// bootstrapAt lays out a node as the Cosmos SDK's `comet bootstrap-state` does, with the call that it makes.
// The network must be running LinSBFT, and app must keep its data outside db_dir.
func bootstrapAt(t *testing.T, network *testnet.Network, app testnet.App, height int64) *testnet.Node {
	t.Helper()
	source := network.Running()[0]
	source.WaitHeight(height + 3)
	node := network.AddFullNode(network.Running()...)
	node.SetApp(app)
	// This stands in for the restore of the application's snapshot.
	require.Zero(t, node.Launch("--halt-height", fmt.Sprint(height)).Wait())
	node.Stop()
	_, err := onHome(t, node, "unsafe-reset-all")
	require.NoError(t, err)

	syncFrom(node, 1, source, source)
	node.EditConfig(func(conf *cfg.Config) { conf.StateSync.Enable = false })
	require.NoError(t, cmtnode.BootstrapState(t.Context(), node.Config(), cfg.DefaultDBProvider, uint64(height), source.Block(height+1).AppHash))
	return node
}

// checkJoins starts a node that was bootstrapped at a height, and gives it stake without which the chain cannot go on.
func checkJoins(t *testing.T, network *testnet.Network, node *testnet.Node, height, power int64) {
	t.Helper()
	source := network.Nodes[0]
	want, err := source.Epoch(t.Context())
	require.NoError(t, err)
	node.Start()
	node.WaitEpoch("the network's epoch", func(e testnet.Epoch) bool { return e.Origin == want.Origin && e.Epoch >= want.Epoch })
	require.Equal(t, height+1, node.WaitCaughtUp())
	setPower(source, node.PubKey(), power)
	source.WaitEpoch("its seat", func(e testnet.Epoch) bool { return seated(e, node) })
	network.WaitBlocks(3)
}

func TestABootstrappedHomeJoinsANewChain(t *testing.T) {
	t.Parallel()
	const height = 13
	network := testnet.New(t, testnet.Spec{Validators: 1, Params: home.Params{EpochLength: 5}})
	network.Start()
	node := bootstrapAt(t, network, testnet.KVStoreProcess("socket"), height)

	servers := node.Config().StateSync.RPCServers
	serve := func(servers ...string) { node.EditConfig(func(c *cfg.Config) { c.StateSync.RPCServers = servers }) }
	for _, useless := range [][]string{nil, {node.SpareAddress(1), node.SpareAddress(2)}} {
		serve(useless...)
		require.Equal(t, 1, node.Launch().Wait())
		require.Contains(t, node.Process().Log(), "bootstrapped at height 13, and cannot join until it knows that block's epoch")
	}
	serve(servers...)
	checkJoins(t, network, node, height, 10)

	serve() // only the first start needs them
	node.Restart()
	network.WaitBlocks(3)
	network.CheckSameBlocks()
}

func TestABootstrappedHomeJoinsASwappedChain(t *testing.T) {
	t.Parallel()
	network := testnet.New(t, testnet.Spec{Validators: 1, Engine: testnet.CometBFT})
	network.Start()
	network.WaitHeight(4)
	network.Stop()
	swapTo(network, testnet.LinSBFT)
	epoch, err := network.Nodes[0].Epoch(t.Context())
	require.NoError(t, err)
	// Before the swap, at it, at its marked commit, and past that. Each takes over half of the stake.
	for i, offset := range []int64{-2, 0, 1, 4} {
		node := bootstrapAt(t, network, testnet.KVStoreProcess("socket"), epoch.Origin+offset)
		checkJoins(t, network, node, epoch.Origin+offset, 2<<i)
	}
	network.CheckSameBlocks()
}
