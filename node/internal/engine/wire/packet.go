// Package wire encodes, sends and decodes the packets that engines exchange.
package wire

import (
	"errors"
	"fmt"

	"github.com/linsbft/linsbft/internal/untrusted"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Decoding allows several times what a full answer holds.
var Decoding = untrusted.Limits{Messages: 1 << 18, Fields: 1 << 23}

// Consensus wraps a state machine's message.
func Consensus(msg *pb.Message) *nodepb.Packet {
	return &nodepb.Packet{Sum: &nodepb.Packet_Consensus{Consensus: msg}}
}

// IsRequest reports whether a packet asks for an answer.
func IsRequest(packet *nodepb.Packet) bool {
	switch packet.Sum.(type) {
	case *nodepb.Packet_BlocksRequest, *nodepb.Packet_CommitRequest, *nodepb.Packet_PayloadRequest:
		return true
	default:
		return packet.GetConsensus().GetChainRequest() != nil
	}
}

// CheckChannel keeps requests and answers on the channel that is never relayed,
// so that a relay cannot be made to answer for them, and the rest off it.
func CheckChannel(channel network.Channel, packet *nodepb.Packet) error {
	belongs := network.Consensus
	switch {
	case packet.Sum == nil:
		return errors.New("empty packet")
	case packet.GetCommit() != nil:
		return nil // a broadcast or an answer
	case IsRequest(packet), packet.GetPayloadResponse() != nil, packet.GetBlocks() != nil, packet.GetConsensus().GetChain() != nil:
		belongs = network.Sync
	}
	if channel != belongs {
		return fmt.Errorf("%T on the wrong channel", packet.Sum)
	}
	return nil
}

// Excerpt returns what a PayloadRequest asks for: the whole payload unless the indexes rise and lie within it.
func Excerpt(payload *pb.Payload, indexes []uint32) *pb.Payload {
	part := &pb.Payload{}
	for i, index := range indexes {
		if int(index) >= len(payload.Txs) || i > 0 && index <= indexes[i-1] {
			return payload
		}
		part.Txs = append(part.Txs, payload.Txs[index])
	}
	if len(indexes) == 0 {
		return payload
	}
	return part
}
