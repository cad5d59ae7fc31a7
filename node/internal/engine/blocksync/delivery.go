package blocksync

import (
	"bytes"
	"crypto/sha256"
	"fmt"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Delivery is an answer whose payloads match their headers. They stay encoded until
// the machine has taken their blocks, since anyone can make up a header.
type Delivery struct {
	from  p2p.ID
	chain *pb.Chain
	loads []wire.Load
	// size is the most memory that it holds.
	size int
}

// NewDelivery reads a packet of the given length, off the loop. An error means that the peer is faulty.
func NewDelivery(from p2p.ID, g wire.Glance, length int) (*Delivery, error) {
	bare, loads, err := wire.SplitChain(g)
	if err != nil {
		return nil, err
	}
	cost, err := wire.Cost(bare)
	if err != nil {
		return nil, err
	}
	packet, err := limits.DecodePacket(bare)
	if err != nil {
		return nil, err
	}
	answer := packet.GetConsensus().GetChain()
	for i, load := range loads {
		if load.Payload == nil {
			continue
		}
		header := answer.Entries[i].Block.GetHeader()
		if hash := sha256.Sum256(load.Payload); !bytes.Equal(hash[:], header.GetPayloadHash()) {
			return nil, fmt.Errorf("the payload of block %d does not match its header", header.GetHeight())
		}
	}
	return &Delivery{from, answer, loads, length + cost}, nil
}
