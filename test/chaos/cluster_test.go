//go:build e2e && linux

package chaos

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

// cluster is the smallest network that tolerates one fault, under load, with each node on a host of its own.
type cluster struct {
	*testnet.Network
	t       *testing.T
	hosts   []*host
	clients *clients
}

type clusterSpec struct {
	mode home.Mode
	// defaults keeps the default time-outs and epoch length. Otherwise both are short, so that faults also hit DKGs.
	defaults bool
	// smallDisks is the number of nodes, from the first, whose data is on a tmpfs.
	smallDisks int
}

func inBothModes(t *testing.T, test func(t *testing.T, mode home.Mode)) {
	requireNamespaces(t)
	for _, mode := range []home.Mode{home.Pipelined, home.Compatible} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}

func startCluster(t *testing.T, spec clusterSpec) *cluster {
	t.Helper()
	layout := testnet.Spec{Validators: 4, Params: home.Params{Mode: spec.mode, EpochLength: 40}, App: registerApp(t)}
	if spec.mode == home.Pipelined {
		layout.Validators = 5
	}
	layout.Configure = func(conf *cfg.Config) { conf.Consensus.TimeoutPropose = 600 * time.Millisecond }
	if spec.defaults {
		layout.Params.EpochLength = 0
		layout.Configure = func(conf *cfg.Config) {
			defaults := cfg.DefaultConsensusConfig()
			conf.Consensus.TimeoutPropose, conf.Consensus.TimeoutCommit = defaults.TimeoutPropose, defaults.TimeoutCommit
			conf.P2P.AllowDuplicateIP = cfg.DefaultP2PConfig().AllowDuplicateIP
		}
	}
	c := &cluster{Network: testnet.New(t, layout), t: t}
	c.hosts = newHosts(t, c.Dir, len(c.Nodes))
	for i, node := range c.Nodes {
		node.MoveTo(testnet.Host{IP: c.hosts[i].ip, Enter: c.hosts[i].enter()})
		if i < spec.smallDisks {
			c.hosts[i].mountDisk(node.Config().DBDir())
		}
	}
	c.Connect(nil)
	c.Start()
	c.clients = startClients(t, c.Nodes)
	c.awaitRecovery()
	return c
}

func registerApp(t *testing.T) testnet.App {
	binary := testnet.Build(t, "github.com/linsbft/linsbft/test/chaos/register/serve")
	return testnet.App{Command: func(node *testnet.Node) []string {
		socket := strings.TrimPrefix(node.AppAddress(), "unix://")
		return []string{binary, "-socket", socket, "-state", filepath.Join(node.Home, "registers.json")}
	}}
}

// awaitRecovery waits until each node has answered an operation that was sent after now.
func (c *cluster) awaitRecovery() {
	c.t.Helper()
	since := time.Now()
	for i, node := range c.Nodes {
		node.Eventually("a new transaction to commit", c.clients.servedSince(i, since))
	}
}

// check ends the load, and checks all that was promised to the clients.
func (c *cluster) check() {
	c.t.Helper()
	c.awaitRecovery()
	history := c.clients.stop()
	var committed []testnet.Committed
	for _, call := range history {
		if call.answered {
			committed = append(committed, testnet.Committed{Tx: call.op.Tx(), Height: call.height})
		}
	}
	height := c.WaitBlocks(3) // time for evidence to reach a block
	c.CheckChain(committed)

	c.Nodes[0].WaitHeight(height + 1) // a block is stored before its results
	results := map[string]string{}
	for h := int64(1); h <= height; h++ {
		block := c.Nodes[0].Block(h)
		require.Empty(c.t, block.Evidence.Evidence, "the evidence in block %d", h)
		if len(block.Txs) == 0 {
			continue
		}
		executed, err := c.Nodes[0].RPC().BlockResults(c.t.Context(), &h)
		require.NoError(c.t, err)
		require.Len(c.t, executed.TxsResults, len(block.Txs))
		for i, tx := range block.Txs {
			results[string(tx)] = string(executed.TxsResults[i].Data)
		}
	}
	require.NoError(c.t, checkLinearizable(history, results))

	for _, node := range c.Nodes {
		for line := range strings.Lines(node.Logs()) {
			for _, sign := range []string{"provably misbehaved", "conflicting votes", "Not signing", "Not voting:", "dropped: ", "panic"} {
				require.NotContains(c.t, line, sign, "in the log of %s", node.Name)
			}
		}
	}
	epoch, err := c.Nodes[0].Epoch(c.t.Context())
	require.NoError(c.t, err)
	c.t.Logf("%d blocks in %d epochs hold %d operations; clients sent %d and had answers to %d",
		height, epoch.Epoch, len(results), len(history), len(committed))
}
