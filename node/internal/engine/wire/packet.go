// Package wire encodes, sends and decodes the packets that engines exchange.
package wire

import (
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// MaxHashBytes bounds the hash in a request or an answer.
const MaxHashBytes = 64

// Consensus wraps a state machine's message.
func Consensus(msg *pb.Message) *nodepb.Packet {
	return &nodepb.Packet{Sum: &nodepb.Packet_Consensus{Consensus: msg}}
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
