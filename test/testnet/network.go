// Package testnet runs networks of real node processes on loopback, for
// end-to-end tests.
//
//	network := testnet.New(t, testnet.Spec{Validators: 5, Params: home.Params{Mode: home.Pipelined}})
//	network.Start()
//	load := network.StartLoad(testnet.LoadSpec{})
//	network.Nodes[0].Kill()
//	load.WaitMore(50)
//	network.Nodes[0].Start()
//	network.CheckChain(load.Stop())
//
// Whatever goes wrong fails the test, so call methods from the test's goroutine.
// Those that take a context and return an error, and RPC clients, work anywhere.
//
// Processes die with the test. After a failure the ends of their logs are shown,
// and the homes are kept with the full logs. Set LINSBFT_TEST_KEEP=1 to keep them always.
package testnet

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

// Spec describes a network. It needs only Validators or Powers.
type Spec struct {
	Validators int
	// Powers has one for each validator. The default is equal powers.
	Powers    []int64
	FullNodes int
	// Engine runs the nodes. The default is LinSBFT.
	Engine Engine
	// Layout is the engine whose `testnet` command writes the homes. The default is Engine.
	Layout Engine
	// LayoutFlags are added to that command.
	LayoutFlags []string
	// Params go into the genesis file. Zero fields keep their defaults.
	Params home.Params
	// App runs on every node. The default is the built-in kvstore.
	App App
	// Topology links the nodes. The default is a full mesh with peer exchange on.
	Topology Topology
	// Configure edits each node's config.toml, also for nodes added later. It runs
	// after the addresses are set and the time-outs shortened.
	Configure func(*cfg.Config)
}

// Topology reports whether nodes a and b of count are peers, where a < b.
type Topology func(a, b, count int) bool

// Ring links each node to the two beside it.
func Ring(a, b, count int) bool {
	return b == a+1 || a == 0 && b == count-1
}

// Network is the homes of one chain.
type Network struct {
	// Dir holds the homes, and has room for a test's own files.
	Dir string
	// Nodes has the validators first.
	Nodes []*Node

	tb        testing.TB
	spec      Spec
	sdkLayout bool
	// initHome creates the home of a node that joins later.
	initHome func(dir string)
}

// New lays out a network, and starts nothing.
func New(tb testing.TB, spec Spec) *Network {
	tb.Helper()
	n := newNetwork(tb, spec)
	spec = n.spec
	layout := cmp.Or(spec.Layout, n.spec.Engine)
	binary := layout.Binary(tb)
	n.initHome = func(dir string) { Run(tb, binary, "init", "--home", dir) }

	// CometBFT creates its home for any command, so it is given a spare one.
	command := []string{
		binary, "testnet", "--home", filepath.Join(n.Dir, "unused"), "--o", n.Dir, "--populate-persistent-peers=false",
		"--v", strconv.Itoa(spec.Validators), "--n", strconv.Itoa(spec.FullNodes),
	}
	if !layout.Stock() {
		for key, value := range givenParams(spec.Params) {
			command = append(command, "--"+strings.ReplaceAll(key, "_", "-"), value)
		}
	}
	Run(tb, append(command, spec.LayoutFlags...)...)
	for range spec.Validators + spec.FullNodes {
		n.adopt()
	}
	n.setPowers()
	if layout.Stock() {
		n.setParams()
	}
	n.Connect(spec.Topology)
	return n
}

func newNetwork(tb testing.TB, spec Spec) *Network {
	tb.Helper()
	spec.Validators = cmp.Or(spec.Validators, len(spec.Powers))
	require.Contains(tb, []int{0, spec.Validators}, len(spec.Powers), "the number of powers")
	require.Positive(tb, spec.Validators, "a network needs validators")
	spec.Engine = cmp.Or(spec.Engine, LinSBFT)
	if spec.App.BuiltIn == "" && spec.App.Command == nil {
		spec.App.BuiltIn = "kvstore"
	}
	dir, err := os.MkdirTemp("", "linsbft-test-")
	require.NoError(tb, err)
	tb.Cleanup(func() {
		if tb.Failed() || os.Getenv("LINSBFT_TEST_KEEP") != "" {
			tb.Logf("the homes and logs are in %s", dir)
			return
		}
		require.NoError(tb, os.RemoveAll(dir))
	})
	return &Network{Dir: dir, tb: tb, spec: spec}
}

func (n *Network) nextHome() string {
	return filepath.Join(n.Dir, fmt.Sprintf("node%d", len(n.Nodes)))
}

// adopt makes a node of the next home, which must exist, and moves it to ports of its own.
func (n *Network) adopt() *Node {
	n.tb.Helper()
	node := &Node{
		Name:      filepath.Base(n.nextHome()),
		Home:      n.nextHome(),
		Engine:    n.spec.Engine,
		tb:        n.tb,
		sdkLayout: n.sdkLayout,
		firstPort: ReservePorts(n.tb, portsPerBlock),
	}
	node.SetApp(n.spec.App)
	node.EditConfig(func(conf *cfg.Config) {
		conf.Moniker = node.Name
		conf.RPC.ListenAddress = "tcp://" + loopback(node.firstPort+rpcPort)
		conf.RPC.PprofListenAddress = ""
		conf.P2P.ListenAddress = "tcp://" + loopback(node.firstPort+p2pPort)
		conf.P2P.AddrBookStrict = false
		conf.P2P.AllowDuplicateIP = true
		conf.Instrumentation.PrometheusListenAddr = node.SpareAddress(0)
		conf.Consensus.TimeoutCommit = 100 * time.Millisecond
		conf.Consensus.TimeoutPropose = time.Second
		conf.RPC.TimeoutBroadcastTxCommit = Patience
		if n.spec.Configure != nil {
			n.spec.Configure(conf)
		}
	})
	n.Nodes = append(n.Nodes, node)
	return node
}

// Connect sets every node's persistent peers, for its next start. A nil topology
// is a full mesh. Any other turns peer exchange off, which would add links.
func (n *Network) Connect(topology Topology) {
	n.tb.Helper()
	addresses := peerAddresses(n.Nodes)
	for a, node := range n.Nodes {
		var peers []string
		for b, address := range addresses {
			if a != b && (topology == nil || topology(min(a, b), max(a, b), len(addresses))) {
				peers = append(peers, address)
			}
		}
		node.EditConfig(func(conf *cfg.Config) {
			conf.P2P.PersistentPeers = strings.Join(peers, ",")
			conf.P2P.MaxNumInboundPeers = max(conf.P2P.MaxNumInboundPeers, len(peers))
			conf.P2P.PexReactor = conf.P2P.PexReactor && topology == nil
		})
	}
}

func peerAddresses(nodes []*Node) []string {
	addresses := make([]string, len(nodes))
	for i, node := range nodes {
		addresses[i] = node.PeerAddress()
	}
	return addresses
}

// AddFullNode lays out a node with new keys, and does not start it. It dials the
// given peers, or all nodes if none are given.
func (n *Network) AddFullNode(peers ...*Node) *Node {
	n.tb.Helper()
	if len(peers) == 0 {
		peers = n.Nodes
	}
	n.initHome(n.nextHome())
	node := n.adopt()
	copyFile(n.tb, n.GenesisFile(), node.Config().GenesisFile())
	node.EditConfig(func(conf *cfg.Config) {
		conf.P2P.PersistentPeers = strings.Join(peerAddresses(peers), ",")
		conf.P2P.PexReactor = conf.P2P.PexReactor && n.spec.Topology == nil
	})
	return node
}

// Launch starts every node that is not running, and does not wait for the engines.
// The applications go first, or the last node would miss the blocks made while its own starts.
func (n *Network) Launch(flags ...string) {
	n.tb.Helper()
	stopped := slices.DeleteFunc(slices.Clone(n.Nodes), (*Node).Running)
	for _, node := range stopped {
		node.ensureApp()
	}
	for _, node := range stopped {
		node.Launch(flags...)
	}
}

// Start is Launch followed by a wait until all nodes answer on RPC.
func (n *Network) Start(flags ...string) {
	n.tb.Helper()
	n.Launch(flags...)
	for _, node := range n.Nodes {
		node.Height()
	}
}

// Stop stops every node, one after the other.
func (n *Network) Stop() {
	n.tb.Helper()
	for _, node := range n.Nodes {
		node.Stop()
	}
}

// Kill kills every node at the same moment.
func (n *Network) Kill() {
	n.tb.Helper()
	// Freezing them first keeps the last from seeing the first go.
	for _, node := range n.Nodes {
		if node.Running() {
			node.engineProcess.Signal(syscall.SIGSTOP)
		}
	}
	for _, node := range n.Nodes {
		node.Kill()
	}
}

// SetEngine chooses the engine for every node's next start, and for nodes added later.
func (n *Network) SetEngine(engine Engine) {
	n.spec.Engine = engine
	for _, node := range n.Nodes {
		node.Engine = engine
	}
}

// Running returns the nodes whose engines are running. It fails the test if there
// are none, since a check of no nodes would always pass.
func (n *Network) Running() []*Node {
	n.tb.Helper()
	running := slices.DeleteFunc(slices.Clone(n.Nodes), func(node *Node) bool { return !node.Running() })
	require.NotEmpty(n.tb, running, "no node is running")
	return running
}
