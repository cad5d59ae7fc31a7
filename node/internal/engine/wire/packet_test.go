package wire

import (
	"bytes"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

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
	tooMany := marshalled(t, chainPacket(slices.Repeat([]*pb.ChainEntry{{}}, Decoding.Messages)...))
	var packet nodepb.Packet
	require.ErrorContains(t, Decoding.Decode(tooMany, &packet), "more than 262144 messages")
	require.ErrorContains(t, Decoding.Decode(bytes.Repeat([]byte{8<<3 | byte(protowire.VarintType), 1}, Decoding.Fields+1), &packet), "too many fields")
	require.Nil(t, packet.Sum)
}

// FuzzPacket checks that whatever decodes has a stable encoding, a channel, and a safe excerpt.
func FuzzPacket(f *testing.F) {
	block := &pb.Block{Header: &pb.Header{Height: 2, ParentCertificate: &pb.Certificate{Listed: []*pb.SeatSignature{{Seat: 1}}}}}
	held := &pb.Payload{Txs: [][]byte{[]byte("a"), []byte("bb"), []byte("ccc")}}
	for _, packet := range []*nodepb.Packet{
		chainPacket(&pb.ChainEntry{Block: block, Payload: held}),
		Consensus(&pb.Message{Sum: &pb.Message_Proposal{Proposal: &pb.Proposal{Block: block, Attachment: []byte("x")}}}),
		Consensus(&pb.Message{Sum: &pb.Message_State{State: &pb.State{PreviousVote: &pb.Vote{Seat: 1}}}}),
		{Sum: &nodepb.Packet_Status{Status: &nodepb.Status{Position: &pb.Position{Height: 1}}}},
		{Sum: &nodepb.Packet_PayloadRequest{PayloadRequest: &nodepb.PayloadRequest{Indexes: []uint32{0, 2}}}},
		{Sum: &nodepb.Packet_Evidence{Evidence: &pb.Evidence{Header: block.Header}}},
		{Sum: &nodepb.Packet_Commit{Commit: []byte("x")}},
	} {
		f.Add(marshalled(f, packet))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var packet, again nodepb.Packet
		if Decoding.Decode(data, &packet) != nil {
			return
		}
		encoded := marshalled(t, &packet)
		require.NoError(t, Decoding.Decode(encoded, &again))
		require.Equal(t, encoded, marshalled(t, &again))
		if IsRequest(&packet) {
			require.Error(t, CheckChannel(network.Consensus, &packet), "a request could be relayed")
			require.NoError(t, CheckChannel(network.Sync, &packet))
		}
		require.LessOrEqual(t, Excerpt(held, packet.GetPayloadRequest().GetIndexes()).Size(), held.Size())
	})
}
