package engine

import (
	"sync/atomic"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/node/internal/engine/blocksync"
	"github.com/linsbft/linsbft/node/internal/engine/bridge"
	"github.com/linsbft/linsbft/node/internal/engine/gossip"
	"github.com/linsbft/linsbft/node/internal/engine/loop"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/serve"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	"github.com/linsbft/linsbft/node/internal/metrics"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// receiver hands each packet to the part that it is for. It runs on the peers'
// goroutines, so decoding and most checks stay off the loop.
type receiver struct {
	peers   *peers.Table
	queue   *serve.Queue
	herald  *gossip.Herald
	bridge  *bridge.Bridge
	blame   func(network.Message, error)
	metrics *metrics.Engine
	// current is nil while state sync is running.
	current atomic.Pointer[entry]
}

// entry is what peers can reach of one consensus chain.
type entry struct {
	origin   int64
	inbox    *loop.Inbox
	server   *serve.Server
	requests *blocksync.Requests
	evidence gossip.Evidence
	payloads interface {
		Deliver(from p2p.ID, r *nodepb.PayloadResponse)
	}
	commits interface {
		ReceivePrecommit(encoded []byte) error
		ReceiveCommit(encoded []byte) error
	}
}

// handler is the receiver on one channel.
type handler struct {
	to      *receiver
	channel network.Channel
}

func (h handler) Receive(m network.Message) {
	if err := h.to.receive(m, h.channel); err != nil {
		h.to.blame(m, err)
	}
}

func (h handler) PeerUp(id p2p.ID) {
	if h.channel == network.Consensus {
		h.to.peers.Add(id)
		h.to.queue.Add(id)
		h.to.herald.Greet(id)
	}
}

func (h handler) PeerDown(id p2p.ID) {
	if h.channel == network.Consensus {
		h.to.peers.Remove(id)
		h.to.queue.Remove(id)
	}
}

func (r *receiver) receive(m network.Message, channel network.Channel) error {
	packet := &nodepb.Packet{}
	if err := wire.Decoding.Decode(m.Body, packet); err != nil {
		return err
	}
	r.metrics.Received(packet, len(m.Body))
	if err := wire.CheckChannel(channel, packet); err != nil {
		return err
	}
	if wire.IsRequest(packet) && !r.queue.Admit(m.Peer) {
		return nil
	}
	switch body := packet.Sum.(type) {
	case *nodepb.Packet_Status:
		if !m.Relayed {
			r.onStatus(m.Peer, body.Status)
		}
		return nil
	case *nodepb.Packet_Blocks:
		r.bridge.Deliver(m.Peer, body.Blocks.GetBlocks())
		return nil
	}
	to := r.current.Load()
	if to == nil {
		return nil
	}
	switch body := packet.Sum.(type) {
	case *nodepb.Packet_BlocksRequest:
		to.server.AnswerBlocks(m.Peer, body.BlocksRequest)
	case *nodepb.Packet_CommitRequest:
		to.server.AnswerCommit(m.Peer, body.CommitRequest)
	case *nodepb.Packet_PayloadRequest:
		to.server.AnswerPayload(m.Peer, body.PayloadRequest)
	case *nodepb.Packet_PayloadResponse:
		to.payloads.Deliver(m.Peer, body.PayloadResponse)
	default:
		return r.onChain(to, m, packet)
	}
	return nil
}

// onChain takes the packets that only make sense on one consensus chain.
func (r *receiver) onChain(to *entry, m network.Message, packet *nodepb.Packet) error {
	status := r.peers.Status(m.Peer)
	if status != nil && status.Origin != to.origin {
		return nil
	}
	m.Body = nil // it must not wait in the inbox as well
	blame := func(err error) {
		if err != nil && (status != nil || m.Relayed || !r.peers.Excuse(m.Peer)) {
			r.blame(m, err)
		}
	}
	switch body := packet.Sum.(type) {
	case *nodepb.Packet_Consensus:
		switch msg := body.Consensus.GetSum().(type) {
		case *pb.Message_ChainRequest:
			to.inbox.Request(m.Peer, msg.ChainRequest)
		case *pb.Message_Chain:
			delivery, err := to.requests.Accept(m.Peer, msg.Chain)
			if delivery != nil {
				to.inbox.Answer(delivery)
			}
			return err
		default:
			r.peers.NoteProposal(m.Peer, body.Consensus.GetProposal())
			to.inbox.Message(m.Peer, body.Consensus, blame)
		}
	case *nodepb.Packet_Evidence:
		err := to.evidence.Take(body.Evidence)
		if blame(err); err == nil {
			to.inbox.Wake()
		}
	case *nodepb.Packet_Precommit:
		blame(to.commits.ReceivePrecommit(body.Precommit))
	case *nodepb.Packet_Commit:
		blame(to.commits.ReceiveCommit(body.Commit))
	}
	return nil
}

func (r *receiver) onStatus(from p2p.ID, status *nodepb.Status) {
	r.herald.Hear(from, status)
	if to := r.current.Load(); to != nil && status.GetPosition() != nil && status.Origin == to.origin {
		to.inbox.Hint(from, *status.Position)
	}
}
