package wire

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

func marshalled(tb testing.TB, message interface{ Marshal() ([]byte, error) }) []byte {
	tb.Helper()
	encoded, err := message.Marshal()
	require.NoError(tb, err)
	return encoded
}

func chainPacket(entries ...*pb.ChainEntry) *nodepb.Packet {
	return Consensus(&pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: entries}}})
}

func TestDecodeCountsPartsBeforeItAllocates(t *testing.T) {
	tooMany := marshalled(t, chainPacket(slices.Repeat([]*pb.ChainEntry{{}}, 1<<18)...))
	packet, err := limits.DecodePacket(tooMany)
	require.ErrorContains(t, err, "messages")
	require.Nil(t, packet)
	g, err := Peek(network.Sync, tooMany)
	require.NoError(t, err)
	_, _, err = SplitChain(g)
	require.ErrorContains(t, err, "more than 1024 blocks")
}

// kindOf says from the decoded packet what Peek must say without.
func kindOf(p *nodepb.Packet) Topic {
	switch body := p.Sum.(type) {
	case *nodepb.Packet_Status:
		return Topic{Kind: Status}
	case *nodepb.Packet_PayloadRequest:
		return Topic{Kind: PayloadRequest}
	case *nodepb.Packet_CommitRequest:
		return Topic{Kind: CommitRequest}
	case *nodepb.Packet_BlocksRequest:
		return Topic{Kind: BlocksRequest}
	case *nodepb.Packet_Commit:
		return Topic{Kind: Commit}
	case *nodepb.Packet_Blocks:
		return Topic{Kind: Blocks}
	case *nodepb.Packet_PayloadResponse:
		return Topic{Kind: PayloadResponse, Height: body.PayloadResponse.Height, Hash: string(body.PayloadResponse.Hash)}
	}
	switch body := p.GetConsensus().GetSum().(type) {
	case *pb.Message_ChainRequest:
		return Topic{Kind: ChainRequest}
	case *pb.Message_Chain:
		return Topic{Kind: Chain, ID: body.Chain.Id}
	}
	return Topic{Kind: Message}
}

var held = &pb.Payload{Txs: [][]byte{[]byte("a"), []byte("bb"), []byte("ccc")}}

// samples returns a packet of each kind, by its channel.
func samples() map[network.Channel][]*nodepb.Packet {
	block := &pb.Block{Header: &pb.Header{Height: 2, ParentCertificate: &pb.Certificate{Listed: []*pb.SeatSignature{{Seat: 1}}}}}
	answer := chainPacket(&pb.ChainEntry{Block: block, Payload: held, Commit: []byte("c")}, &pb.ChainEntry{Block: block, Payload: &pb.Payload{}})
	answer.GetConsensus().GetChain().Id = math.MaxUint64
	return map[network.Channel][]*nodepb.Packet{
		network.Consensus: {
			Consensus(&pb.Message{Sum: &pb.Message_Proposal{Proposal: &pb.Proposal{Block: block, Attachment: []byte("x")}}}),
			Consensus(&pb.Message{Sum: &pb.Message_State{State: &pb.State{PreviousVote: &pb.Vote{Seat: 1}}}}),
			{Sum: &nodepb.Packet_Status{Status: &nodepb.Status{Position: &pb.Position{Height: 1}}}},
			{Sum: &nodepb.Packet_Evidence{Evidence: &pb.Evidence{Header: block.Header}}},
			{Sum: &nodepb.Packet_Precommit{Precommit: []byte("x")}},
			{Sum: &nodepb.Packet_Commit{Commit: []byte("x")}},
		},
		network.Sync: {
			answer,
			Consensus(&pb.Message{Sum: &pb.Message_ChainRequest{ChainRequest: &pb.ChainRequest{From: 1}}}),
			{Sum: &nodepb.Packet_PayloadRequest{PayloadRequest: &nodepb.PayloadRequest{Indexes: []uint32{0, 2}}}},
			{Sum: &nodepb.Packet_PayloadResponse{PayloadResponse: &nodepb.PayloadResponse{Height: 3, Hash: []byte("h"), Payload: held}}},
			{Sum: &nodepb.Packet_CommitRequest{CommitRequest: 1}},
			{Sum: &nodepb.Packet_BlocksRequest{}},
			{Sum: &nodepb.Packet_Blocks{Blocks: &nodepb.Blocks{}}},
			{Sum: &nodepb.Packet_Commit{Commit: []byte("x")}},
		},
	}
}

func TestPeekKnowsEachKindAndItsChannel(t *testing.T) {
	other := map[network.Channel]network.Channel{network.Sync: network.Consensus, network.Consensus: network.Sync}
	for channel, packets := range samples() {
		for _, packet := range packets {
			g, err := Peek(channel, marshalled(t, packet))
			require.NoError(t, err, packet)
			require.Equal(t, kindOf(packet), g.Topic, packet)
			if _, err := Peek(other[channel], marshalled(t, packet)); g.Kind != Commit {
				require.ErrorContains(t, err, "wrong channel", packet)
			}
		}
	}
}

func TestAnAnswerCannotHideBehindAnotherField(t *testing.T) {
	vote := &pb.Message{Sum: &pb.Message_Vote{Vote: &pb.Vote{}}}
	answer := chainPacket()
	for _, body := range [][]byte{
		slices.Concat(marshalled(t, Consensus(vote)), marshalled(t, answer)),
		appendField(nil, packetConsensus, slices.Concat(marshalled(t, vote), marshalled(t, answer.GetConsensus()))),
	} {
		_, err := Peek(network.Consensus, body)
		require.ErrorContains(t, err, "more than one message")
	}
}

func TestAStatusIsSmall(t *testing.T) {
	status := &nodepb.Packet{Sum: &nodepb.Packet_Status{Status: &nodepb.Status{Genesis: make([]uint64, 128)}}}
	_, err := Peek(network.Consensus, marshalled(t, status))
	require.ErrorContains(t, err, "above the limit of 1024")
}

// FuzzPacket checks that a glance agrees with decoding, and that whatever decodes has a stable encoding and a safe excerpt.
func FuzzPacket(f *testing.F) {
	for channel, packets := range samples() {
		for _, packet := range packets {
			f.Add(marshalled(f, packet), channel == network.Sync)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, onSync bool) {
		channel := network.Consensus
		if onSync {
			channel = network.Sync
		}
		g, err := Peek(channel, data)
		if err != nil {
			return
		}
		require.True(t, onSync || !g.Kind.IsRequest(), "a request could be relayed")
		packet, err := limits.DecodePacket(data)
		if g.Kind == Chain {
			checkSplit(t, g, packet)
		}
		if err != nil {
			return
		}
		require.Equal(t, kindOf(packet), g.Topic)
		encoded := marshalled(t, packet)
		var again nodepb.Packet
		require.NoError(t, again.Unmarshal(encoded))
		require.Equal(t, encoded, marshalled(t, &again))
		require.LessOrEqual(t, Excerpt(held, packet.GetPayloadRequest().GetIndexes()).Size(), held.Size())
	})
}

// checkSplit compares the parts with the whole, which is nil if it does not decode.
func checkSplit(t *testing.T, g Glance, whole *nodepb.Packet) {
	bare, loads, err := SplitChain(g)
	if err != nil {
		return
	}
	packet, err := limits.DecodePacket(bare)
	if err != nil {
		return
	}
	entries := packet.GetConsensus().GetChain().Entries
	require.Len(t, loads, len(entries))
	for i, want := range whole.GetConsensus().GetChain().GetEntries() {
		require.Equal(t, &pb.ChainEntry{Block: want.Block, Certificate: want.Certificate}, entries[i])
		require.Equal(t, want.Payload == nil, loads[i].Payload == nil)
		require.Equal(t, string(want.Commit), string(loads[i].Commit))
	}
}
