package blocksync

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// maxAsked bounds the requests whose answers are still accepted.
const maxAsked = 64

// Delivery is an answer with its payloads hashed.
type Delivery struct {
	from     p2p.ID
	chain    *pb.Chain
	payloads []*chain.Payload
}

// Sender sends requests.
type Sender interface {
	Sync(to p2p.ID, packet *nodepb.Packet) bool
}

// Requests matches answers with what was asked. It is safe for concurrent use.
type Requests struct {
	sender Sender

	mu    sync.Mutex
	asked []askedOf
}

type askedOf struct {
	id   uint64
	peer p2p.ID
}

// NewRequests returns an empty list.
func NewRequests(sender Sender) *Requests { return &Requests{sender: sender} }

func (r *Requests) send(to p2p.ID, request *pb.ChainRequest) uint64 {
	request.Id = rand.Uint64()
	r.mu.Lock()
	r.asked = append(r.asked[max(0, len(r.asked)+1-maxAsked):], askedOf{request.Id, to})
	r.mu.Unlock()
	r.sender.Sync(to, wire.Consensus(&pb.Message{Sum: &pb.Message_ChainRequest{ChainRequest: request}}))
	return request.Id
}

// Accept hashes an answer's payloads, off the loop. It returns nil if the answer was not asked
// for. An error means that the peer is faulty.
func (r *Requests) Accept(from p2p.ID, answer *pb.Chain) (*Delivery, error) {
	r.mu.Lock()
	i := slices.Index(r.asked, askedOf{answer.GetId(), from})
	if i >= 0 {
		r.asked = slices.Delete(r.asked, i, i+1)
	}
	r.mu.Unlock()
	if i < 0 {
		return nil, nil
	}
	d := &Delivery{from: from, chain: answer, payloads: make([]*chain.Payload, len(answer.Entries))}
	for i, entry := range answer.Entries {
		if entry.Payload == nil {
			continue
		}
		payload, err := chain.NewPayload(entry.Payload, nil)
		if err != nil || !bytes.Equal(payload.Hash, entry.Block.GetHeader().GetPayloadHash()) {
			return nil, fmt.Errorf("the payload of block %d does not match its header", entry.Block.GetHeader().GetHeight())
		}
		d.payloads[i] = payload
	}
	return d, nil
}
