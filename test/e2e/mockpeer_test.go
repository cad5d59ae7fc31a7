//go:build e2e

package e2e

import (
	"context"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	e2eapp "github.com/cometbft/cometbft/test/e2e/app"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	"github.com/linsbft/linsbft/test/testnet"
)

// mockMaxResident allows for the largest message, with the copies that a growing buffer leaves behind.
const mockMaxResident = 1 << 30

// mockPeer is node/test/mockpeer, running on a node's home in place of the engine.
type mockPeer struct {
	*testnet.Process
	node *testnet.Node
	id   string
}

func mockID(node *testnet.Node) string {
	id, _, _ := strings.Cut(node.PeerAddress(), "@")
	return id
}

// mockStart takes the chain's first epoch from source.
func mockStart(t *testing.T, node, source *testnet.Node, acts string, keyFiles ...string) mockPeer {
	t.Helper()
	var epoch rpcresult.Epoch
	var record pb.EpochRecord
	require.NoError(t, source.Call(t.Context(), "epoch", map[string]any{"number": uint64(1)}, &epoch))
	require.NoError(t, record.Unmarshal(epoch.Record))
	record.Key = nil // it follows the chain from the start
	encoded, err := record.Marshal()
	require.NoError(t, err)
	command := []string{
		testnet.Build(t, "github.com/linsbft/linsbft/node/test/mockpeer"),
		"-home", node.Home, "-record", hex.EncodeToString(encoded), "-acts", acts,
	}
	return mockPeer{testnet.StartProcess(t, filepath.Join(node.Home, "mock.log"), append(command, keyFiles...)...), node, mockID(node)}
}

// mockWaitDropped waits until one of the nodes has dropped the mock for the reason.
func mockWaitDropped(t *testing.T, mock mockPeer, reason string, nodes ...*testnet.Node) {
	t.Helper()
	line := regexp.MustCompile(`Lost a peer .*peer=` + mock.id + ` reason="dropped: .*` + reason)
	testnet.Eventually(t, "a log line that matches "+line.String(), func(context.Context) error {
		require.True(t, mock.Running(), "the mock peer has ended")
		return unless(slices.ContainsFunc(nodes, func(n *testnet.Node) bool { return line.MatchString(n.Process().Log()) }), "there is none")
	})
}

func mockRequireNotDropped(t *testing.T, by []*testnet.Node, peers ...*testnet.Node) {
	t.Helper()
	for _, node := range by {
		for _, peer := range peers {
			require.NotContains(t, node.Process().Log(), mockID(peer)+` reason="dropped`, "%s dropped %s", node.Name, peer.Name)
		}
	}
}

func mockRequireBoundedMemory(t *testing.T, nodes []*testnet.Node) {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Log("peak memory is checked only on Linux")
		return
	}
	var peaks []int
	for _, node := range nodes {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", node.Process().PID()))
		require.NoError(t, err)
		peak := mockNumbers(t, `VmHWM:\s+(\d+) kB`, string(status))[0] << 10
		require.Less(t, peak, mockMaxResident, "the peak memory of %s", node.Name)
		peaks = append(peaks, peak>>20)
	}
	t.Logf("peak resident MiB: %v", peaks)
}

// mockNumbers returns what the pattern's group matches in the text, which it must do at least once.
func mockNumbers(t *testing.T, pattern, text string) (numbers []int) {
	t.Helper()
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		number, err := strconv.Atoi(match[1])
		require.NoError(t, err)
		numbers = append(numbers, number)
	}
	require.NotEmpty(t, numbers, "nothing matches %s", pattern)
	return numbers
}

func TestMockValidator(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		t.Parallel()
		network := testnet.New(t, testnet.Spec{
			Validators: 4, Params: home.Params{Mode: mode, FaultModel: home.FaultsStatic, EpochLength: 30},
			Configure: func(conf *cfg.Config) { conf.Consensus.TimeoutPropose = 600 * time.Millisecond },
		})
		honest := network.Nodes[:3]
		honest[0].Start()
		mock := mockStart(t, network.Nodes[3], honest[0], "repeated-shares,bad-shares,hour-ahead,relabelled-shares,hour-behind")
		mock.WaitLog("starting")
		honest[1].Start()
		honest[2].Start()
		load := network.StartLoad(testnet.LoadSpec{Nodes: honest, Clients: 3})

		// None of these proves a fault: links repeat messages, a vote's signature does not
		// cover its share, and either clock may be the wrong one. They must have no effect.
		for _, act := range []string{"repeated-shares", "bad-shares", "hour-ahead"} {
			mock.WaitLog(act + ": survived 2 times")
			mockRequireNotDropped(t, honest, mock.node)
			mock.Signal(syscall.SIGUSR1)
		}
		mockWaitDropped(t, mock, "vote for height .* bad signature by seat", honest...)
		mock.Signal(syscall.SIGUSR1)
		mockWaitDropped(t, mock, "the block's time does not rise", honest...)
		load.WaitMore(10)

		// Block time rises, so one accepted block from the future would show in the latest.
		var latest rpcresult.FinalityProof
		var proof pb.FinalityProof
		require.NoError(t, honest[0].Call(t.Context(), "finality_proof", nil, &latest))
		require.NoError(t, proof.Unmarshal(latest.Proof))
		require.WithinDuration(t, time.Now(), time.Unix(0, proof.Child.Time), 10*time.Minute)

		network.CheckChain(load.Stop())
		mockRequireNotDropped(t, honest, honest...)
		mockRequireBoundedMemory(t, honest)
	})
}

func TestMockStrangers(t *testing.T) {
	// Both validators are needed for a quorum, so the chain shows that the victim keeps working.
	network := testnet.New(t, testnet.Spec{Validators: 2, Configure: func(conf *cfg.Config) { conf.P2P.RecvRate = 0 }})
	network.Start()
	honest := network.Running()
	victim, load := honest[0], network.StartLoad(testnet.LoadSpec{Clients: 2, TxBytes: 1000})
	network.WaitThresholdKey()
	for _, test := range []struct{ act, reason string }{
		{"changed-round", "CERT message: bad"},
		{"changed-epoch", "the certificate is of epoch 2, not 1"},
		{"changed-chain", "CERT message: bad signature by seat"},
		{"no-status", "CERT message: bad"},
		{"relayed-votes", "did not seal"},
		{"relayed-txs", "a batch of transactions"},
		{"oversized", "over the limit of 4194304"},
		{"endless", "exceeds available capacity"},
		{"inflating", "bytes would decode to"},
		{"requests", "floods this node with requests"},
	} {
		t.Log(test.act)
		keyFiles := []string{honest[0].Config().PrivValidatorKeyFile(), honest[1].Config().PrivValidatorKeyFile()}
		if test.act != "changed-chain" {
			keyFiles = nil
		}
		mock := mockStart(t, network.AddFullNode(victim), victim, test.act, keyFiles...)
		mockWaitDropped(t, mock, test.reason, victim)
		load.WaitMore(4)
		mock.Kill()
	}
	network.CheckChain(load.Stop())
	mockRequireNotDropped(t, honest, honest...)
	mockRequireBoundedMemory(t, honest)
}

// mockChain runs two validators to a height as fast as they go, and then slowly.
func mockChain(t *testing.T, mode home.Mode, height int64) *testnet.Network {
	t.Helper()
	network := testnet.New(t, testnet.Spec{
		Validators: 2, Params: home.Params{Mode: mode, EpochLength: 40},
		App: recordedApp(t, "socket", func(c *e2eapp.Config) { c.SnapshotInterval = 50 }),
		Configure: func(conf *cfg.Config) {
			conf.Consensus.TimeoutCommit, conf.P2P.PexReactor, conf.RPC.Unsafe = 0, false, true
		},
	})
	network.Launch("--halt-height", fmt.Sprint(height))
	for _, node := range network.Nodes {
		require.Zero(t, node.Process().Wait())
		node.EditConfig(func(conf *cfg.Config) { conf.Consensus.TimeoutCommit = 500 * time.Millisecond })
	}
	network.Start()
	network.Nodes[0].Commit("early=yes")
	return network
}

// mockSources starts a mock for each act, and waits until they hold the chain up to a multiple of 100.
func mockSources(t *testing.T, network *testnet.Network, height int64, acts ...string) (mocks []mockPeer, nodes []*testnet.Node) {
	t.Helper()
	source := network.Nodes[0]
	for _, act := range acts {
		mock := mockStart(t, network.AddFullNode(source), source, act)
		mocks, nodes = append(mocks, mock), append(nodes, mock.node)
	}
	for _, mock := range mocks {
		mock.WaitLog(fmt.Sprintf("holds %d blocks", height))
	}
	return mocks, nodes
}

func mockDial(t *testing.T, from *testnet.Node, peers ...*testnet.Node) {
	t.Helper()
	for _, peer := range peers {
		params := map[string]any{"peers": []string{peer.PeerAddress()}, "persistent": true}
		require.NoError(t, from.Call(t.Context(), "dial_peers", params, &struct{}{}))
	}
}

func TestMockPeersInBlockSync(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		t.Parallel()
		const height = 200
		network := mockChain(t, mode, height)
		honest := network.Running()
		mocks, faulty := mockSources(t, network, height, "false-height", "stall", "forged-blocks", "wrong-payloads")

		// The honest peers come only once each of the others has had its chance. The
		// slow application makes the sync last past the first report of progress.
		slow := network.AddFullNode(faulty...)
		slow.SetApp(recordedApp(t, "socket", func(c *e2eapp.Config) { c.FinalizeBlockDelay = 35 * time.Millisecond }))
		slow.Start()
		slow.Process().WaitLog(mocks[0].id + ` because="its answer brought no block"`)
		slow.Process().WaitLog(mocks[1].id + ` because="it did not answer in time"`)
		mockWaitDropped(t, mocks[2], "chain: block 1: bad signature", slow)
		mockWaitDropped(t, mocks[3], "does not match its header", slow)
		require.Zero(t, slow.Height())
		mockDial(t, slow, honest...)

		quick := network.AddFullNode(slices.Concat(honest, faulty)...)
		quick.Start()
		for _, joiner := range []*testnet.Node{slow, quick} {
			waitValue(joiner, "early", "yes")
			joiner.WaitCaughtUp()
			joiner.WaitEpoch("the sixth epoch", func(epoch testnet.Epoch) bool { return epoch.Epoch >= 6 })
		}
		targets := mockNumbers(t, `Catching up .* target=(\d+) blocks_per_second=\d+ remaining=\d`, slow.Process().Log())
		require.LessOrEqual(t, int64(slices.Max(targets)), honest[0].Height()+2, "the estimate follows the liar")
		require.Greater(t, slices.Min(mockNumbers(t, `Caught up .* height=(\d+)`, slow.Process().Log()+quick.Process().Log())), height-64,
			"a peer that stalls must not make a node say that it has caught up")
		network.CheckSameBlocks()
		mockRequireNotDropped(t, network.Running(), honest...)
	})
}

func TestMockPeersInStateSync(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		t.Parallel()
		const height = 100
		network := mockChain(t, mode, height)
		honest := network.Running()
		mocks, faulty := mockSources(t, network, height, "false-height", "stall", "forged-blocks")
		mocks[1].WaitLog("knows a snapshot")
		network.WaitHeight(height + 3)

		joiner := network.AddFullNode(faulty...)
		syncFrom(joiner, 2, honest...)
		joiner.EditConfig(func(conf *cfg.Config) { conf.StateSync.ChunkRequestTimeout = 5 * time.Second })
		joiner.Start()
		joiner.Process().WaitLog("the snapshot of height 1000000000")
		mocks[1].WaitLog("asked for a chunk by " + mockID(joiner))
		mockDial(t, joiner, honest...)
		require.GreaterOrEqual(t, syncWait(t, joiner), int64(height))
		waitValue(joiner, "early", "yes")
		network.WaitBlocks(2)
		network.CheckSameBlocks()
		mockRequireNotDropped(t, network.Running(), honest...)
	})
}
