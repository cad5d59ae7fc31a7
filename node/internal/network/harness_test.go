package network

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"
)

const (
	testChain  = "test-chain"
	testParams = "mode=pipelined"
)

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, 2*time.Minute, 5*time.Millisecond, what)
}

var usedPorts sync.Map

// freeAddress picks a port below the ephemeral range, where no outgoing
// connection can take it before the node listens, and above those of test/testnet.
func freeAddress() string {
	for {
		address := fmt.Sprintf("127.0.0.1:%d", 27000+rand.IntN(5000))
		if _, used := usedPorts.LoadOrStore(address, true); used {
			continue
		}
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil {
			return address
		}
	}
}

// inbox records what a handler is given.
type inbox struct {
	mu       sync.Mutex
	messages []Message
	events   []string
}

func (b *inbox) Receive(m Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.messages = append(b.messages, m)
}

func (b *inbox) PeerUp(id p2p.ID)   { b.note("up " + string(id)) }
func (b *inbox) PeerDown(id p2p.ID) { b.note("down " + string(id)) }

func (b *inbox) note(event string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.events = append(b.events, event)
}

func (b *inbox) history() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.events)
}

func (b *inbox) matching(body string) []Message {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(b.messages), func(m Message) bool { return string(m.Body) != body })
}

// await returns the first message with a body.
func (b *inbox) await(t *testing.T, body string) Message {
	t.Helper()
	eventually(t, fmt.Sprintf("message %.40q", body), func() bool { return len(b.matching(body)) > 0 })
	return b.matching(body)[0]
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// testNode is a Network on loopback with a recorder on each channel.
type testNode struct {
	*Network
	t      testing.TB
	config Config
	p2p    *cfg.P2PConfig
	inbox  [channelCount]*inbox
	log    *logBuffer
}

// newNodes configures nodes with PEX off and no peers, and starts none.
func newNodes(t testing.TB, count int) []*testNode {
	nodes := make([]*testNode, count)
	for i := range nodes {
		config := cfg.DefaultConfig().SetRoot(t.TempDir())
		require.NoError(t, os.MkdirAll(filepath.Dir(config.P2P.AddrBookFile()), 0o700))
		config.Moniker = "test"
		config.P2P.ListenAddress = "tcp://" + freeAddress()
		config.P2P.AllowDuplicateIP, config.P2P.AddrBookStrict, config.P2P.PexReactor = true, false, false
		config.P2P.SendRate, config.P2P.RecvRate = 0, 0
		logs := &logBuffer{}
		nodes[i] = &testNode{t: t, p2p: config.P2P, log: logs, config: Config{
			Node:          config,
			NodeKey:       &p2p.NodeKey{PrivKey: ed25519.GenPrivKey()},
			ValidatorKey:  ed25519.GenPrivKey(),
			ChainID:       testChain,
			GenesisParams: testParams,
			Logger:        log.NewFilter(log.NewTMLogger(logs), log.AllowInfo()),
		}}
	}
	return nodes
}

func (n *testNode) id() p2p.ID       { return n.config.NodeKey.ID() }
func (n *testNode) address() Address { return Address(n.config.ValidatorKey.PubKey().Address()) }
func (n *testNode) hostPort() string { return strings.TrimPrefix(n.p2p.ListenAddress, "tcp://") }
func (n *testNode) dialString() string {
	return string(n.id()) + "@" + n.hostPort()
}

// dials makes others persistent peers of n.
func (n *testNode) dials(others ...*testNode) {
	for _, other := range others {
		n.p2p.PersistentPeers += "," + other.dialString()
	}
}

func (n *testNode) start(validators []*testNode) {
	n.t.Helper()
	network, err := New(n.config)
	require.NoError(n.t, err)
	n.Network = network
	for ch := range Channel(channelCount) {
		n.inbox[ch] = &inbox{}
		n.Handle(ch, n.inbox[ch])
	}
	n.SetValidators(keysOf(validators))
	require.NoError(n.t, n.Start())
	n.t.Cleanup(network.Stop)
}

func startAll(nodes, validators []*testNode) {
	for _, n := range slices.Backward(nodes) {
		n.start(validators)
	}
}

func keysOf(nodes []*testNode) []crypto.PubKey {
	var keys []crypto.PubKey
	for _, n := range nodes {
		keys = append(keys, n.config.ValidatorKey.PubKey())
	}
	return keys
}

// mesh has each node dial those before it, so that no two dials collide.
func mesh(nodes []*testNode) {
	for i, n := range nodes {
		n.dials(nodes[:i]...)
	}
}

func (n *testNode) hasPeer(other *testNode) bool { return slices.Contains(n.Peers(), other.id()) }

func (n *testNode) awaitPeers(count int) {
	n.t.Helper()
	eventually(n.t, fmt.Sprintf("%d peers", count), func() bool { return len(n.Peers()) == count })
}

func (n *testNode) awaitLog(text string) {
	n.t.Helper()
	eventually(n.t, "a log line with "+text, func() bool { return strings.Contains(n.log.String(), text) })
}

// announced returns the address that n holds for a validator.
func (n *testNode) announced(validator *testNode) string {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.table.routes[validator.address()].announcement.GetAddress()
}

// updatesSent counts the route updates on the nodes' present links.
func updatesSent(nodes []*testNode) (total uint64) {
	for _, n := range nodes {
		n.mu.RLock()
		for _, l := range n.table.links {
			total += l.sequence
		}
		n.mu.RUnlock()
	}
	return total
}

// awaitQuiet waits until every update is applied and none is due, so that no
// more will be sent unless something changes.
func awaitQuiet(t *testing.T, nodes []*testNode) {
	t.Helper()
	eventually(t, "routes to settle", func() bool {
		tables := map[p2p.ID]*table{}
		for _, n := range nodes {
			n.mu.RLock()
			defer n.mu.RUnlock()
			tables[n.id()] = n.table
		}
		for id, table := range tables {
			for _, r := range table.routes {
				if !r.heldUntil.IsZero() {
					return false
				}
			}
			for _, l := range table.links {
				if tables[l.id] == nil || !inStep(l, tables[l.id].links[id]) {
					return false
				}
			}
		}
		return true
	})
}

// inStep reports whether the far end of a link has heard all that the near end has to say.
func inStep(near, far *link) bool {
	if far == nil || len(near.dirty) > 0 {
		return false
	}
	for validator, told := range near.told {
		heard, ok := far.heard[validator]
		if !ok || heard.advert != told.advert {
			return false
		}
	}
	return true
}
