package network

import (
	"bytes"
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cometbft/cometbft/evidence"
	"github.com/cometbft/cometbft/p2p"
	mempoolproto "github.com/cometbft/cometbft/proto/tendermint/mempool"
	p2pproto "github.com/cometbft/cometbft/proto/tendermint/p2p"
	ssproto "github.com/cometbft/cometbft/proto/tendermint/statesync"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/statesync"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// chunkReactor serves one chunk, as CometBFT's reactor would, and records all else.
type chunkReactor struct {
	p2p.BaseReactor
	chunk    []byte
	peers    chan p2p.Peer
	received chan proto.Message
	removed  atomic.Int32
}

func (n *testNode) hostChunks(chunk []byte) *chunkReactor {
	r := &chunkReactor{chunk: chunk, peers: make(chan p2p.Peer, 16), received: make(chan proto.Message, 16)}
	r.BaseReactor = *p2p.NewBaseReactor("chunks", r)
	n.config.Reactors = map[string]p2p.Reactor{"STATESYNC": r}
	return r
}

func (*chunkReactor) GetChannels() []*p2p.ChannelDescriptor {
	return []*p2p.ChannelDescriptor{
		{ID: statesync.ChunkChannel, Priority: 3, RecvMessageCapacity: 16e6, MessageType: &ssproto.Message{}},
		{ID: evidence.EvidenceChannel, Priority: 6, RecvMessageCapacity: 1 << 20, MessageType: &cmtproto.EvidenceList{}},
	}
}

func (r *chunkReactor) AddPeer(peer p2p.Peer)    { r.peers <- peer }
func (r *chunkReactor) RemovePeer(p2p.Peer, any) { r.removed.Add(1) }

func (r *chunkReactor) Receive(e p2p.Envelope) {
	if request, ok := e.Message.(*ssproto.ChunkRequest); ok {
		e.Src.Send(p2p.Envelope{ChannelID: e.ChannelID, Message: &ssproto.ChunkResponse{Index: request.Index, Chunk: r.chunk}})
		return
	}
	r.received <- e.Message
}

func next[T any](t *testing.T, c chan T) T {
	t.Helper()
	eventually(t, "the reactor", func() bool { return len(c) > 0 })
	return <-c
}

func TestChunksComeInPiecesWhenAsked(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2)
	chunk := noise(guestQueueBytes)
	client, server := nodes[0].hostChunks(nil), nodes[1].hostChunks(chunk)
	nodes[0].dials(nodes[1])
	startAll(nodes, nil)
	toServer, toClient := next(t, client.peers), next(t, server.peers)

	// Together they are more than the lane takes at once.
	for index := range uint32(3) {
		require.True(t, toServer.Send(p2p.Envelope{ChannelID: statesync.ChunkChannel, Message: &ssproto.ChunkRequest{Index: index}}))
	}
	var indexes []uint32
	for range 3 {
		response := next(t, client.received).(*ssproto.ChunkResponse)
		require.True(t, bytes.Equal(chunk, response.Chunk))
		indexes = append(indexes, response.Index)
	}
	require.ElementsMatch(t, []uint32{0, 1, 2}, indexes)

	unasked := &ssproto.ChunkResponse{Chunk: chunk[:2*pieceBytes]}
	require.True(t, toServer.Send(p2p.Envelope{ChannelID: statesync.ChunkChannel, Message: unasked}))
	any(client.Switch).(*p2p.Switch).Broadcast(p2p.Envelope{ChannelID: statesync.ChunkChannel, Message: &ssproto.ChunkResponse{Missing: true}})
	require.True(t, next(t, server.received).(*ssproto.ChunkResponse).Missing)

	server.Switch.StopPeerForError(toClient, errors.New("a bad snapshot"))
	nodes[1].awaitLog("a bad snapshot")
	eventually(t, "RemovePeer", func() bool { return server.removed.Load() > 0 })
	require.False(t, toClient.IsRunning())
	require.Empty(t, server.received)
}

func TestReactorsAreSentNothingThatInflates(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2)
	sender, victim := nodes[0].hostChunks(nil), nodes[1].hostChunks(nil)
	mesh(nodes)
	startAll(nodes, nil)
	empty := cmtproto.Evidence{Sum: &cmtproto.Evidence_DuplicateVoteEvidence{DuplicateVoteEvidence: &cmtproto.DuplicateVoteEvidence{}}}
	list := &cmtproto.EvidenceList{Evidence: slices.Repeat([]cmtproto.Evidence{empty}, 40_000)}
	require.True(t, next(t, sender.peers).Send(p2p.Envelope{ChannelID: evidence.EvidenceChannel, Message: list}))
	nodes[1].awaitLog("a message on channel 0x38 does not decode")
	require.Empty(t, victim.received)

	addresses, err := (&p2pproto.PexAddrs{}).Wrap().(*p2pproto.Message).Marshal()
	require.NoError(t, err)
	require.NoError(t, (&discreetPEX{}).FilterMsgBytes(0, nil, addresses))
	const emptyAddresses = 1 << 13
	addresses = append([]byte{0x12, 0x80, 0x80, 0x01}, bytes.Repeat([]byte{0x0a, 0}, emptyAddresses)...)
	require.ErrorContains(t, (&discreetPEX{}).FilterMsgBytes(0, nil, addresses), "would decode to")
}

func TestNoChannelBuffersMoreThanAControlMessage(t *testing.T) {
	node := newNodes(t, 1)[0]
	node.hostChunks(nil)
	n := &Network{config: node.config}
	reactors, err := n.reactors()
	require.NoError(t, err)
	require.Len(t, reactors, 2)
	for _, reactor := range reactors {
		for _, d := range reactor.GetChannels() {
			require.LessOrEqual(t, d.FillDefaults().RecvMessageCapacity, maxControlBytes)
		}
	}
	require.ErrorContains(t, checkFrame(newLink(""), channelCount, &pb.Frame{To: make([]byte, len(Address{}))}), "has an address")
}

// FuzzReactorMessage decodes a body as each of CometBFT's reactors would get it.
func FuzzReactorMessage(f *testing.F) {
	for _, seed := range []proto.Message{
		(&ssproto.ChunkResponse{Height: 1, Chunk: []byte("chunk")}).Wrap(),
		(&mempoolproto.Txs{Txs: [][]byte{{1}, {}}}).Wrap(),
		(&p2pproto.PexAddrs{Addrs: []p2pproto.NetAddress{{ID: "a", Port: 1}}}).Wrap(),
		&cmtproto.EvidenceList{Evidence: []cmtproto.Evidence{{Sum: &cmtproto.Evidence_DuplicateVoteEvidence{
			DuplicateVoteEvidence: &cmtproto.DuplicateVoteEvidence{VoteA: &cmtproto.Vote{Height: 1}},
		}}}},
	} {
		encoded, err := proto.Marshal(seed)
		require.NoError(f, err)
		f.Add(encoded)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, kind := range []proto.Message{&ssproto.Message{}, &mempoolproto.Message{}, &p2pproto.Message{}, &cmtproto.EvidenceList{}} {
			got, err := decodeAs(kind, data)
			if err != nil {
				continue
			}
			want := proto.Clone(kind)
			require.NoError(t, proto.Unmarshal(data, want))
			if wrapper, ok := want.(p2p.Unwrapper); ok {
				want, err = wrapper.Unwrap()
				require.NoError(t, err)
			}
			require.Equal(t, want, got)
		}
	})
}
