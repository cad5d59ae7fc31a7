package mempool

import (
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

// awaitSent waits for the given transactions to be the first that went to a destination.
func (f *fixture) awaitSent(to string, texts ...string) {
	f.t.Helper()
	eventually(f.t, "batches to "+to, func() bool { return len(f.net.txsTo(to)) >= len(texts) })
	require.Equal(f.t, txsOf(texts...), f.net.txsTo(to)[:len(texts)])
}

func TestOnlyTheOriginBroadcasts(t *testing.T) {
	f := start(t, "local", &testApp{}, func(c *Config) { c.Height = 9 })
	f.hear(9, "theirs")
	require.Equal(t, txsOf("theirs"), f.settled())
	await(t, f.submit("bad"))
	f.admit("ours")
	f.net.handler.Receive(network.Message{Peer: "peer", Relayed: true, Body: encodeBatch(9, true, "handed")})
	f.awaitSent("all", "ours", "handed")
	f.net.with(func() { require.Equal(t, batch{height: 9, txs: f.net.sent[0].txs}, f.net.sent[0].batch) })

	f.net.handler.PeerUp("newcomer")
	f.awaitSent("newcomer", "ours", "handed")
}

func TestBroadcastCanBeTurnedOff(t *testing.T) {
	f := start(t, "local", &testApp{}, func(c *Config) { c.Mempool.Broadcast = false })
	f.admit("a")
	f.net.handler.PeerUp("newcomer")
	f.review(time.Now().Add(time.Hour))
	f.sendDue(time.Now().Add(time.Hour))
	require.Equal(t, txsOf("a"), f.ReapMaxBytesMaxGas(-1, -1))
	f.net.with(func() { require.Empty(t, f.net.sent) })
}

func TestBusyUplinkDelaysAndLosesNothing(t *testing.T) {
	f := start(t, "local", &testApp{}, nil)
	f.net.with(func() { f.net.backlog = maxBacklog })
	ours := numbered(strings.Repeat("x", 200), 500)
	f.admit(ours...)
	f.hear(0, "theirs")
	f.settled()
	txs, _ := f.Select(-1, -1, nil)
	require.Equal(t, txsOf("theirs"), txs, "no peer has ours yet")
	require.False(t, f.HasPending(setOf("theirs")))
	require.Empty(t, f.net.txsTo("all"))

	await(t, f.TxsAvailable())
	f.net.with(func() { f.net.backlog = 0 })
	await(t, f.TxsAvailable())
	f.awaitSent("all", ours...)
	require.Len(t, f.ReapMaxBytesMaxGas(-1, -1), 501)
}

func TestFullNodeKeepsToOneValidatorUntilItFails(t *testing.T) {
	f := start(t, "local", &testApp{}, nil)
	f.net.with(func() { f.net.fullNode = true })
	f.admit("a")
	f.net.with(func() { f.net.validators = []network.Address{{'x'}, {'y'}} })
	f.awaitSent("x", "a")
	f.net.with(func() { require.True(t, f.net.sent[0].handOver) })
	f.mu.Lock()
	f.store.pool.front.seenAt = time.Now().Add(-time.Hour)
	f.mu.Unlock()
	f.awaitSent("y", "a")

	f.execute(1, "a")
	f.admit("b")
	eventually(t, "the same validator", func() bool { return f.net.txsTo("y").Index(types.Tx("b")) >= 0 })
	require.Empty(t, f.net.txsTo("all"))
}

func TestCommittedTransactionDoesNotComeBack(t *testing.T) {
	f := start(t, "local", &testApp{}, func(c *Config) { c.Mempool.CacheSize = 0 })
	f.execute(1, "a", "fail")
	f.Flush()
	f.hear(0, "a", "fail", "fresh")
	require.Equal(t, txsOf("fresh"), f.settled())
	// A sender that had executed that block took these from a client again.
	f.hear(1, "a", "fail")
	require.Equal(t, txsOf("fresh", "a", "fail"), f.settled())
}

func TestAfterRestartOnlyCoveredHeightsAreAdmitted(t *testing.T) {
	f := start(t, "local", &testApp{}, func(c *Config) { c.Height = 10 })
	f.hear(9, "early")
	f.Remember(9, txsOf("nine"))
	f.hear(8, "gap")
	f.Remember(10, txsOf("ten"))
	f.hear(7, "lagging")
	f.hear(8, "nine", "ten", "covered")
	f.hear(10, "ten")
	require.Equal(t, txsOf("covered"), f.settled())
	require.NotNil(t, f.lookup("lagging"), "a proposal may still name it")
	f.hear(10, "lagging")
	require.Equal(t, txsOf("covered", "lagging"), f.settled())
}

func TestSkippingBlocksDropsWhatTheyMayHold(t *testing.T) {
	f := start(t, "local", &testApp{}, nil)
	f.hear(50, "old")
	f.hear(100, "recent")
	f.settled()
	f.admit("before the first block")
	f.Remember(100, nil)
	f.hear(98, "older")
	require.Equal(t, txsOf("recent", "before the first block"), f.settled())
}

func TestCacheKnowsWhatItForgot(t *testing.T) {
	c := newCommittedCache(0, 0)
	c.capacity = 3
	keys := keysOf(txsOf("a", "b", "c", "a", "d"))
	for i, key := range keys {
		c.beginBlock(int64(i + 1))
		c.add(key, false)
	}
	require.Len(t, c.records, 3)
	require.False(t, c.covers(1, 5))
	require.True(t, c.covers(2, 5))
	require.True(t, c.isStale(keys[0], 3), "its second commit outlives its first")
}

func TestFullPoolKeepsPeersTransactionsInLine(t *testing.T) {
	app := &testApp{}
	f := start(t, "local", app, func(c *Config) { c.Mempool.Size = 2 })
	f.hear(0, numbered("seq", 4)...)
	require.Equal(t, txsOf("seq0", "seq1"), f.settled())
	require.NotNil(t, f.lookup("seq3"))
	f.Lock()
	app.commit(2)
	f.update(1, "seq0", "seq1")
	f.Unlock()
	require.Equal(t, txsOf("seq2", "seq3"), f.settled())
}

func TestFloodIsBoundedAndLeavesRoomForOthers(t *testing.T) {
	f := start(t, "local", &testApp{}, nil)
	f.Lock()
	defer f.Unlock()
	for i := range 30 {
		f.hear(0, numbered(fmt.Sprint(i, "/"), maxBatchTxs)...)
	}
	f.net.handler.PeerUp("honest")
	f.net.handler.Receive(network.Message{Peer: "honest", Body: encodeBatch(0, false, "honest")})
	require.Equal(t, maxReceivedTxs/2+1, f.store.received.count)
	require.Equal(t, maxHeldTxs, f.store.held.count)
	require.Len(t, f.store.index, f.store.received.count+maxHeldTxs)
}

func TestStrangersShareOneBound(t *testing.T) {
	for name, flood := range map[string]func(prefix string) []string{
		"many":  func(prefix string) []string { return numbered(prefix, 1000) },
		"large": func(prefix string) []string { return []string{prefix + strings.Repeat("x", 512<<10)} },
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, "local", &testApp{}, nil)
			f.Lock()
			defer f.Unlock()
			hear := func(id p2p.ID, stranger bool, txs ...string) {
				f.net.handler.PeerUp(id)
				f.net.handler.Receive(network.Message{Peer: id, Stranger: stranger, Body: encodeBatch(0, false, txs...)})
			}
			for i := range 40 {
				hear(p2p.ID(fmt.Sprint(i)), true, flood(fmt.Sprint(i, "/"))...)
			}
			require.LessOrEqual(t, f.store.received.count, maxStrangersTxs+40*strangerFloorTxs)
			require.LessOrEqual(t, f.store.received.bytes, int64(maxStrangersBytes+512<<10))
			require.NotZero(t, f.store.strangersHeld.count)
			require.LessOrEqual(t, f.store.strangersHeld.count, maxStrangersHeldTxs)
			require.LessOrEqual(t, f.store.strangersHeld.bytes, int64(maxStrangersHeldBytes))
			require.Zero(t, f.store.held.count)

			before, fromValidator := f.store.received.count, flood("validator")
			hear("validator", false, fromValidator...)
			hear("full node", true, "honest")
			require.Equal(t, before+len(fromValidator)+1, f.store.received.count)
			f.net.handler.Receive(network.Message{Peer: "0", Body: encodeBatch(0, false, "now a validator")})
			f.Flush()
			require.Zero(t, f.gossip.strangers)
			require.Empty(t, f.store.index)
		})
	}
}

func TestBadBatchDropsItsSenderEvenIfRelayed(t *testing.T) {
	f := start(t, "local", &testApp{}, nil)
	for cause, message := range map[string]pb.Batch{
		"version 2":      {Version: 2},
		"height -1":      {Version: 1, Height: -1},
		"in the middle":  {Version: 1, Txs: []byte{5, 'a'}},
		"more than 4096": {Version: 1, Txs: make([]byte, maxBatchTxs+1)},
	} {
		body, err := message.Marshal()
		require.NoError(t, err)
		_, err = decodeBatch(body)
		require.ErrorContains(t, err, cause)
		f.net.handler.Receive(network.Message{Peer: "relay", Relayed: true, Body: body})
		f.net.handler.Receive(network.Message{Peer: "peer", Body: body})
	}
	require.Equal(t, slices.Repeat([]p2p.ID{"relay", "peer"}, 4), f.net.dropped)
}

func FuzzDecodeBatch(f *testing.F) {
	f.Add(encodeBatch(3, true, "a", "", strings.Repeat("b", 300)))
	f.Fuzz(func(t *testing.T, data []byte) {
		decoded, err := decodeBatch(data)
		if err != nil {
			return
		}
		var b batchBuilder
		for _, tx := range decoded.txs {
			b.add(tx)
		}
		again, err := decodeBatch(b.encode(decoded.height, decoded.handOver))
		require.NoError(t, err)
		require.Equal(t, decoded, again)
	})
}

// startNode runs a mempool on a real network that dials the given peer.
func startNode(t *testing.T, key crypto.PrivKey, validators []crypto.PubKey, peer string) (f *fixture, address string) {
	config := cfg.DefaultConfig().SetRoot(t.TempDir())
	config.Moniker = "test"
	config.P2P.PexReactor, config.P2P.AllowDuplicateIP, config.P2P.PersistentPeers = false, true, peer
	// Below the ephemeral range, no outgoing connection can take the port meanwhile.
	for {
		config.P2P.ListenAddress = fmt.Sprintf("127.0.0.1:%d", 7000+rand.IntN(3000))
		if listener, err := net.Listen("tcp", config.P2P.ListenAddress); err == nil && listener.Close() == nil {
			break
		}
	}
	nodeKey := &p2p.NodeKey{PrivKey: ed25519.GenPrivKey()}
	n, err := network.New(network.Config{Node: config, NodeKey: nodeKey, ValidatorKey: key, ChainID: "test"})
	require.NoError(t, err)
	n.SetValidators(validators)
	f = start(t, "local", &testApp{}, func(c *Config) { c.Network = n })
	require.NoError(t, n.Start())
	t.Cleanup(n.Stop)
	return f, p2p.IDAddressString(nodeKey.ID(), config.P2P.ListenAddress)
}

func TestFullNodesTransactionsReachEveryPoolInOrder(t *testing.T) {
	// A line: validator, relay, validator, relay, full node.
	keys := []crypto.PrivKey{ed25519.GenPrivKey(), nil, ed25519.GenPrivKey(), nil, nil}
	validators := []crypto.PubKey{keys[0].PubKey(), keys[2].PubKey()}
	var nodes []*fixture
	address := ""
	for _, key := range keys {
		var f *fixture
		f, address = startNode(t, key, validators, address)
		nodes = append(nodes, f)
	}
	nodes[4].admit("probe")
	for _, f := range nodes {
		eventually(t, "the probe", func() bool { return f.Size() == 1 })
	}
	for _, f := range nodes {
		f.execute(1, "probe")
	}
	txs := numbered(strings.Repeat("x", 176), 3000)
	nodes[4].admit(txs...)
	for _, f := range nodes {
		eventually(t, "every transaction", func() bool { return f.Size() == len(txs) })
		require.Equal(t, txsOf(txs...), f.ReapMaxTxs(-1))
	}
}
