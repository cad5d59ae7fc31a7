//go:build e2e

package e2e

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	e2eapp "github.com/cometbft/cometbft/test/e2e/app"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/test/testnet"
)

const (
	strangerCount = 40
	// strangersMayAdd is in MiB, above what the node held before any came.
	strangersMayAdd = 256
)

var strangerActs = []string{"unfinished", "half-sent", "inflating", "postponed", "transactions", "routes", "requests", "false-height"}

// memoryMiB reads a line of the process's status: VmRSS is its resident memory, and VmHWM the peak of that.
func memoryMiB(t *testing.T, node *testnet.Node, line string) int {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", node.Process().PID()))
	require.NoError(t, err)
	return mockNumbers(t, line+`:\s+(\d+) kB`, string(status))[0] >> 10
}

// commitLargeBlock gives strangers something to ask for, stops the network, and returns the block's proof.
func commitLargeBlock(t *testing.T, network *testnet.Network) (proof rpcresult.FinalityProof) {
	t.Helper()
	first, second := network.Nodes[0], network.Nodes[1]
	// Without gossip and rate limits, one leader proposes all of the transactions at once.
	usual := first.Config()
	for _, node := range network.Nodes {
		node.EditConfig(func(conf *cfg.Config) {
			conf.P2P.SendRate, conf.P2P.RecvRate, conf.Mempool.Broadcast, conf.Consensus.TimeoutPropose = 0, 0, false, 5*time.Second
		})
	}
	first.Start()
	from := first.Height()
	for i := range 24 {
		_, err := first.RPC().BroadcastTxSync(t.Context(), append(fmt.Appendf(nil, "large=%d", i), bytes.Repeat([]byte{'x'}, 700_000)...))
		require.NoError(t, err)
	}
	second.Start()
	network.WaitEmptyMempools()
	size := 0
	for height := network.WaitBlocks(3) - 1; height > from; height-- {
		info, err := first.RPC().BlockchainInfo(t.Context(), height, height)
		require.NoError(t, err)
		if meta := info.BlockMetas[0]; meta.BlockSize > size {
			size = meta.BlockSize
			require.NoError(t, first.Call(t.Context(), "finality_proof", map[string]any{"height": height}, &proof))
		}
	}
	t.Logf("the large block has %d MiB", size>>20)
	require.Greater(t, size, 15<<20)
	network.Stop()
	for _, node := range network.Nodes {
		node.EditConfig(func(conf *cfg.Config) {
			conf.P2P.SendRate, conf.P2P.RecvRate, conf.Mempool, conf.Consensus = usual.P2P.SendRate, usual.P2P.RecvRate, usual.Mempool, usual.Consensus
		})
	}
	return proof
}

// visit sends in the strangers for each of the plans, and requires the chain to go on meanwhile.
func visit(t *testing.T, network *testnet.Network, proof rpcresult.FinalityProof, plans ...string) {
	t.Helper()
	node, other := network.Nodes[0], network.Nodes[1]
	_, address, _ := strings.Cut(node.PeerAddress(), "@")
	program, logs := testnet.Build(t, "github.com/linsbft/linsbft/node/test/strangers"), t.TempDir()
	load := network.StartLoad(testnet.LoadSpec{Clients: 2})
	load.WaitMore(10)
	before := memoryMiB(t, node, "VmRSS")
	for i, acts := range plans {
		start := node.Height()
		strangers := testnet.StartProcess(t, filepath.Join(logs, fmt.Sprintf("strangers-%d.log", i)), program,
			"-node", address, "-count", fmt.Sprint(strangerCount), "-acts", acts, "-proof", hex.EncodeToString(proof.Proof),
			"-own", node.PubKey().Address().String(), "-other", other.PubKey().Address().String())
		strangers.WaitLog("they have done their worst")
		load.WaitMore(10)
		require.Zero(t, strangers.Stop())
		added := memoryMiB(t, node, "VmHWM") - before
		sent, connections := mockNumbers(t, `sent (\d+) MiB`, strangers.Log())[0], mockNumbers(t, `on (\d+) connections`, strangers.Log())[0]
		t.Logf("%s: the peak so far is %d MiB above %d; %d blocks; %d MiB sent on %d connections",
			acts, added, before, node.Height()-start, sent, connections)
		require.GreaterOrEqual(t, connections, strangerCount, "not all strangers got in")
		require.Less(t, added, strangersMayAdd)
	}
	load.Stop()
	mockRequireNotDropped(t, network.Nodes, network.Nodes...)
}

func TestFortyStrangersAddLittleMemory(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		// Both validators are needed for a quorum, so the chain shows that the node keeps working.
		network := testnet.New(t, testnet.Spec{
			Validators: 2, Params: home.Params{Mode: mode},
			App:       recordedApp(t, "socket", func(c *e2eapp.Config) { c.SnapshotInterval = 8 }),
			Configure: func(conf *cfg.Config) { conf.TxIndex.Indexer = "null" },
		})
		network.Start()
		network.WaitThresholdKey()
		var small rpcresult.FinalityProof
		require.NoError(t, network.Nodes[0].Call(t.Context(), "finality_proof", map[string]any{"height": network.WaitBlocks(3) - 1}, &small))
		together := strings.Join(strangerActs, ",")
		plans := []string{together}
		if *long && mode == home.Compatible { // it has every channel
			plans = append(slices.Clone(strangerActs), together)
		}
		// The large block comes second, since the memory that it frees would hide some of what strangers take.
		visit(t, network, small, plans...)
		network.Stop()
		large := commitLargeBlock(t, network)
		network.Start()
		visit(t, network, large, "requests", together)
		network.CheckSameBlocks()
	})
}
