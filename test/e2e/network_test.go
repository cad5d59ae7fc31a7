//go:build e2e

package e2e

import (
	"fmt"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

func TestKVStoreProcesses(t *testing.T) {
	overBothTransports(t, func(t *testing.T, transport string) {
		network := testnet.New(t, testnet.Spec{Validators: 5, FullNodes: 1, Params: pipelined, App: testnet.KVStoreProcess(transport)})
		network.Start()
		committed := []testnet.Committed{network.Nodes[0].Commit("name=satoshi"), network.Nodes[5].Commit("via=full-node")}
		waitValue(network.Nodes[3], "name", "satoshi")
		waitValue(network.Nodes[5], "name", "satoshi")
		network.WaitThresholdKey()
		network.CheckChain(committed)
	})
}

func TestKilledValidatorsRecover(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		network := testnet.New(t, testnet.Spec{
			Validators: 5, Params: home.Params{Mode: mode},
			Configure: func(c *cfg.Config) { c.Consensus.TimeoutCommit = 0 },
		})
		network.Start()
		network.WaitThresholdKey()
		load := network.StartLoad(testnet.LoadSpec{})
		load.WaitMore(50)

		network.Nodes[0].Kill()
		load.WaitMore(200)
		network.Nodes[0].Start()
		proveVoting(network, network.Nodes[1])

		load.WaitMore(50)
		network.Kill()
		network.Start()
		load.WaitMore(50)
		network.WaitThresholdKey()
		network.CheckChain(load.Stop())
	})
}

func TestSmallCommittees(t *testing.T) {
	for validators := 1; validators <= 3; validators++ {
		mode := []home.Mode{home.Pipelined, home.Compatible}[validators%2]
		t.Run(fmt.Sprint(validators), func(t *testing.T) {
			network := testnet.New(t, testnet.Spec{Validators: validators, Params: home.Params{Mode: mode}})
			network.Start()
			network.WaitThresholdKey()
			network.CheckChain([]testnet.Committed{network.Nodes[0].Commit("a=b")})
		})
	}
}

func TestNoEmptyBlocks(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		network := testnet.New(t, testnet.Spec{
			Validators: 4, Params: home.Params{Mode: mode},
			Configure: func(c *cfg.Config) { c.Consensus.CreateEmptyBlocks, c.Consensus.TimeoutCommit = false, 0 },
		})
		network.Start()
		network.WaitThresholdKey()
		// Each transaction takes one block, and one more shows its app hash. None comes between.
		last := network.Nodes[0].Commit("first=0").Height
		for i, node := range network.Nodes {
			network.WaitHeight(last + 1)
			height := node.Commit(fmt.Sprintf("key%d=1", i)).Height
			require.Equal(t, last+2, height)
			last = height
		}

		network.Stop()
		for _, node := range network.Nodes {
			node.EditConfig(func(c *cfg.Config) { c.Consensus.CreateEmptyBlocksInterval = 200 * time.Millisecond })
		}
		network.Start()
		network.WaitBlocks(4)
	})
}

func TestSentries(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		// Validator i has sentry i+4, and only the sentries know each other.
		network := testnet.New(t, testnet.Spec{
			Validators: 4, FullNodes: 4, Params: home.Params{Mode: mode},
			Topology: func(a, b, _ int) bool { return b == a+4 || a >= 4 },
		})
		network.Start()
		commitEverywhere(t, network)
		for _, validator := range network.Nodes[:4] {
			validator.WaitPeers(1)
		}
	})
}

func TestRing(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		network := testnet.New(t, testnet.Spec{Validators: 6, Params: home.Params{Mode: mode}, Topology: testnet.Ring})
		network.Start()
		commitEverywhere(t, network)
		network.Nodes[0].WaitPeers(2)
		// With one dead, the ring is a line.
		proveVoting(network, network.Nodes[3])
	})
}

func commitEverywhere(t *testing.T, network *testnet.Network) {
	t.Helper()
	network.WaitThresholdKey()
	var committed []testnet.Committed
	for _, node := range network.Nodes {
		committed = append(committed, node.Commit(node.Name+"=here"))
	}
	network.CheckChain(committed)
}

func TestANewValidatorIsDialled(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 4, Params: home.Params{Mode: home.Compatible}})
	network.Start()
	joiner := network.AddFullNode(network.Nodes[0])
	// Peer exchange will not dial for it, so any further link is one between validators.
	joiner.EditConfig(func(c *cfg.Config) { c.P2P.MaxNumOutboundPeers = 0 })
	joiner.Start()
	setPower(network.Nodes[0], joiner.PubKey(), 1)
	joiner.WaitEpoch("a seat", func(e testnet.Epoch) bool { return seated(e, joiner) })
	joiner.WaitPeers(4)
	proveVoting(network, network.Nodes[0])
}
