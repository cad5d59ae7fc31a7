package libp2p

import (
	"bytes"
	"crypto/rand"
	"errors"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/p2p"
	ssproto "github.com/cometbft/cometbft/proto/tendermint/statesync"
	"github.com/cometbft/cometbft/statesync"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/node/internal/network"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

// long is more than a lane takes at once, and than a peer may send unasked.
const long = 8<<20 + 1

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, 2*time.Minute, 5*time.Millisecond, what)
}

func noise(length int) []byte {
	body := make([]byte, length)
	_, _ = rand.Read(body)
	return body
}

// node is a Network on loopback, which records what comes on any channel.
type node struct {
	*network.Network
	config network.Config

	mu       sync.Mutex
	messages []network.Message
	lost     int
}

// newNode has it dial those nodes.
func newNode(t *testing.T, dialled ...*node) *node {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, socket.Close())
	conf := cfg.DefaultConfig().SetRoot(t.TempDir())
	conf.Moniker, conf.P2P.ListenAddress, conf.P2P.LibP2PConfig.Enabled = "test", socket.LocalAddr().String(), true
	for _, other := range dialled {
		id, err := Stack{}.ID(other.config.NodeKey.PrivKey)
		require.NoError(t, err)
		conf.P2P.LibP2PConfig.BootstrapPeers = append(conf.P2P.LibP2PConfig.BootstrapPeers,
			cfg.LibP2PBootstrapPeer{Host: other.config.Node.P2P.ListenAddress, ID: string(id), Persistent: true})
	}
	return &node{config: network.Config{
		Node: conf, NodeKey: &p2p.NodeKey{PrivKey: ed25519.GenPrivKey()}, ValidatorKey: ed25519.GenPrivKey(), ChainID: "test", Libp2p: Stack{},
	}}
}

func (n *node) start(t *testing.T, validators ...*node) {
	var err error
	n.Network, err = network.New(n.config)
	require.NoError(t, err)
	for _, channel := range []network.Channel{network.Consensus, network.Sync, network.Txs} {
		n.Handle(channel, n)
	}
	var keys []crypto.PubKey
	for _, v := range validators {
		keys = append(keys, v.config.ValidatorKey.PubKey())
	}
	n.SetValidators(keys)
	require.NoError(t, n.Start())
	t.Cleanup(n.Stop)
}

func (n *node) address() network.Address {
	return network.Address(n.config.ValidatorKey.PubKey().Address())
}

func (n *node) Receive(m network.Message) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.messages = append(n.messages, m)
}

func (*node) PeerUp(p2p.ID) {}

func (n *node) PeerDown(p2p.ID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lost++
}

func (n *node) has(body []byte, relayed bool) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.ContainsFunc(n.messages, func(m network.Message) bool { return m.Relayed == relayed && bytes.Equal(m.Body, body) })
}

// throughRelay starts two validators that reach each other only through a third node.
func throughRelay(t *testing.T) (a, relay, b *node) {
	relay = newNode(t)
	a, b = newNode(t, relay), newNode(t, relay)
	for _, n := range []*node{relay, a, b} {
		n.start(t, a, b)
	}
	exchange(t, a, b, []byte("ready"))
	return a, relay, b
}

func exchange(t *testing.T, a, b *node, body []byte) {
	eventually(t, "messages both ways", func() bool {
		a.Broadcast(network.Consensus, body)
		b.Send(a.address(), network.Consensus, body)
		return a.Reachable(b.address()) && a.has(body, true) && b.has(body, true)
	})
}

func TestRelayingSurvivesARestart(t *testing.T) {
	t.Parallel()
	a, _, b := throughRelay(t)
	b.Stop()
	b.start(t, a, b)
	exchange(t, a, b, []byte("after"))
}

func TestLongMessagesCrossARelay(t *testing.T) {
	t.Parallel()
	a, relay, b := throughRelay(t)
	proposal, answer := noise(network.MaxConsensusBytes), noise(long)
	batch, err := (&mempoolpb.Batch{Version: network.BatchVersion, Txs: append([]byte{0x80, 0x80, 0x20}, noise(1<<19)...)}).Marshal()
	require.NoError(t, err)
	a.Broadcast(network.Consensus, proposal)
	a.Send(b.address(), network.Txs, batch)
	defer a.Expect(a.Peers()[0])()
	for _, id := range relay.Peers() {
		require.True(t, relay.SendPeer(id, network.Sync, answer))
		require.True(t, relay.SendPeer(id, network.Sync, []byte("end")))
	}
	eventually(t, "the messages", func() bool {
		return b.has(proposal, true) && b.has(batch, true) && a.has(answer, false) && b.has([]byte("end"), false)
	})
	eventually(t, "the budgets to empty", func() bool { return a.Held()+relay.Held()+b.Held() == 0 })
	require.False(t, b.has(answer, false), "it did not ask")
	b.mu.Lock()
	defer b.mu.Unlock()
	require.Zero(t, b.lost)
}

// chunkReactor serves one chunk, as CometBFT's reactor would.
type chunkReactor struct {
	p2p.BaseReactor
	chunk    []byte
	peers    chan p2p.Peer
	received chan *ssproto.ChunkResponse
}

func (n *node) hostChunks(chunk []byte) *chunkReactor {
	r := &chunkReactor{chunk: chunk, peers: make(chan p2p.Peer, 16), received: make(chan *ssproto.ChunkResponse, 16)}
	r.BaseReactor = *p2p.NewBaseReactor("chunks", r)
	n.config.Reactors = map[string]p2p.Reactor{"STATESYNC": r}
	return r
}

func (*chunkReactor) GetChannels() []*p2p.ChannelDescriptor {
	return []*p2p.ChannelDescriptor{{ID: statesync.ChunkChannel, Priority: 3, RecvMessageCapacity: 16e6, MessageType: &ssproto.Message{}}}
}

func (r *chunkReactor) AddPeer(peer p2p.Peer) { r.peers <- peer }

func (r *chunkReactor) Receive(e p2p.Envelope) {
	switch message := e.Message.(type) {
	case *ssproto.ChunkRequest:
		e.Src.Send(p2p.Envelope{ChannelID: e.ChannelID, Message: &ssproto.ChunkResponse{Index: message.Index, Chunk: r.chunk}})
	case *ssproto.ChunkResponse:
		r.received <- message
	}
}

func next[T any](t *testing.T, c chan T) T {
	t.Helper()
	eventually(t, "the reactor", func() bool { return len(c) > 0 })
	return <-c
}

func TestChunksComeInPiecesWhenAsked(t *testing.T) {
	t.Parallel()
	serving, chunk := newNode(t), noise(long)
	asking := newNode(t, serving)
	client, server := asking.hostChunks(nil), serving.hostChunks(chunk)
	serving.start(t)
	asking.start(t)
	toServer, toClient := next(t, client.peers), next(t, server.peers)

	for index := range uint32(3) {
		require.True(t, toServer.Send(p2p.Envelope{ChannelID: statesync.ChunkChannel, Message: &ssproto.ChunkRequest{Index: index}}))
	}
	var indexes []uint32
	for range 3 {
		response := next(t, client.received)
		require.True(t, bytes.Equal(chunk, response.Chunk))
		indexes = append(indexes, response.Index)
	}
	require.ElementsMatch(t, []uint32{0, 1, 2}, indexes)

	require.True(t, toServer.Send(p2p.Envelope{ChannelID: statesync.ChunkChannel, Message: &ssproto.ChunkResponse{Chunk: chunk[:64<<10]}}))
	client.Switch.BroadcastAsync(p2p.Envelope{ChannelID: statesync.ChunkChannel, Message: &ssproto.ChunkResponse{Missing: true}})
	require.True(t, next(t, server.received).Missing, "the chunk before it was not asked for")

	server.Switch.StopPeerForError(toClient, errors.New("a bad snapshot"))
	eventually(t, "the link to close", func() bool { return !toClient.IsRunning() })
	require.Empty(t, server.received)
}

func TestBadConfigurationIsNamed(t *testing.T) {
	seed, bare := newNode(t), newNode(t)
	seed.config.Node.P2P.SeedMode, bare.config.Libp2p = true, nil
	for key, n := range map[string]*node{"p2p.seed_mode": seed, "p2p.libp2p.enabled": bare} {
		_, err := network.New(n.config)
		require.ErrorContains(t, err, key)
	}
}
