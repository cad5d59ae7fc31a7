package engine

import (
	"sync/atomic"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/internal/untrusted"
	"github.com/linsbft/linsbft/node/internal/engine/blocksync"
	"github.com/linsbft/linsbft/node/internal/engine/bridge"
	"github.com/linsbft/linsbft/node/internal/engine/gossip"
	"github.com/linsbft/linsbft/node/internal/engine/loop"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/serve"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	"github.com/linsbft/linsbft/node/internal/metrics"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// budgets bound what is decoded and not yet handled, for the whole node. They are
// apart so that a vote waits neither for an answer nor for strangers.
type budgets struct{ validators, strangers, answers wire.Budget }

func newBudgets() budgets {
	return budgets{validators: wire.NewBudget(64 << 20), strangers: wire.NewBudget(16 << 20), answers: wire.NewBudget(64 << 20)}
}

// receiver hands each packet to the part that it is for. It runs on the peers'
// goroutines, so decoding and most checks stay off the loop.
type receiver struct {
	peers   *peers.Table
	asked   *wire.Asked
	budgets budgets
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
	origin   origin.Place
	inbox    *loop.Inbox
	server   *serve.Server
	evidence gossip.Evidence
	offers   gossip.Offers
	payloads interface {
		Deliver(from p2p.ID, key payloads.Key, encoded []byte)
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
		h.to.asked.Add(id)
		h.to.peers.Add(id)
		h.to.queue.Add(id)
		h.to.herald.Greet(id)
	}
}

func (h handler) PeerDown(id p2p.ID) {
	if h.channel == network.Consensus {
		h.to.peers.Remove(id)
		h.to.asked.Remove(id)
		h.to.queue.Remove(id)
	}
}

// receive returns an error if the packet's author is faulty.
func (r *receiver) receive(m network.Message, channel network.Channel) error {
	g, err := wire.Peek(channel, m.Body)
	if err != nil {
		return err
	}
	answer := g.Kind.IsAnswer(channel)
	if answer && !r.asked.Claim(m.Peer, g.Topic) || g.Kind.IsRequest() && !r.queue.Admit(m.Peer, m.Stranger) {
		return nil
	}
	to, status := r.current.Load(), r.peers.Status(m.Peer)
	switch {
	case g.Kind == wire.Status:
	case g.Kind == wire.Blocks:
		if !r.bridge.Awaits(m.Peer) {
			return nil
		}
	case to == nil:
		return nil
	case g.Kind == wire.PayloadResponse:
		r.metrics.Received(&nodepb.Packet{Sum: &nodepb.Packet_PayloadResponse{}}, len(m.Body))
		defer r.budgets.answers.Take(untrusted.Ratio * len(m.Body))()
		to.payloads.Deliver(m.Peer, payloads.Key{Height: g.Height, Hash: g.Hash}, g.Payload)
		return nil
	case g.Kind.IsRequest() && g.Kind != wire.ChainRequest:
	case status != nil && !peers.Shares(status, to.origin):
		return nil // the rest only makes sense on one consensus chain
	case g.Kind == wire.Chain:
		return r.onChain(to, m, g)
	}
	packet, release, err := r.decode(m, answer)
	if err != nil {
		return err
	}
	m.Body = nil // it must not wait in the inbox as well
	blame := func(err error) {
		if err != nil && (status != nil || m.Relayed || !r.peers.Excuse(m.Peer)) {
			r.blame(m, err)
		}
	}
	if message := packet.GetConsensus(); message != nil && g.Kind == wire.Message {
		r.peers.NoteProposal(m.Peer, message.GetProposal())
		to.inbox.Message(m.Peer, message, blame, release)
		return nil
	}
	defer release()
	blame(r.dispatch(to, m, packet))
	return nil
}

// decode waits for room first. The caller must release it, unless there is an error.
func (r *receiver) decode(m network.Message, answer bool) (packet *nodepb.Packet, release func(), err error) {
	cost, err := wire.Cost(m.Body)
	if err != nil {
		return nil, nil, err
	}
	budget := r.budgets.validators
	if answer {
		budget = r.budgets.answers
	} else if m.Stranger {
		budget = r.budgets.strangers
	}
	release = budget.Take(cost)
	if packet, err = limits.DecodePacket(m.Body); err != nil {
		release()
		return nil, nil, err
	}
	r.metrics.Received(packet, len(m.Body))
	return packet, release, nil
}

// dispatch handles the packets that do not wait for the loop with their bulk.
func (r *receiver) dispatch(to *entry, m network.Message, packet *nodepb.Packet) error {
	switch body := packet.Sum.(type) {
	case *nodepb.Packet_Status:
		if !m.Relayed {
			r.onStatus(m.Peer, body.Status)
		}
	case *nodepb.Packet_Blocks:
		r.bridge.Deliver(m.Peer, body.Blocks.GetBlocks())
	case *nodepb.Packet_BlocksRequest:
		to.server.AnswerBlocks(m.Peer, body.BlocksRequest)
	case *nodepb.Packet_CommitRequest:
		to.server.AnswerCommit(m.Peer, body.CommitRequest)
	case *nodepb.Packet_PayloadRequest:
		to.server.AnswerPayload(m.Peer, body.PayloadRequest, m.Stranger)
	case *nodepb.Packet_Consensus:
		to.inbox.Request(m.Peer, body.Consensus.GetChainRequest())
	case *nodepb.Packet_Evidence:
		if err := to.evidence.Take(body.Evidence); err != nil {
			return err
		}
		to.inbox.Wake()
	case *nodepb.Packet_VotingKey:
		return to.offers.Take(body.VotingKey)
	case *nodepb.Packet_Precommit:
		return to.commits.ReceivePrecommit(body.Precommit)
	case *nodepb.Packet_Commit:
		return to.commits.ReceiveCommit(body.Commit)
	}
	return nil
}

func (r *receiver) onChain(to *entry, m network.Message, g wire.Glance) error {
	// What is not payloads is not known before the split, which copies it.
	release := r.budgets.answers.Take((1 + untrusted.Ratio) * len(m.Body))
	delivery, err := blocksync.NewDelivery(m.Peer, g, len(m.Body))
	if err != nil {
		release()
		return err
	}
	r.metrics.Received(wire.Consensus(&pb.Message{Sum: &pb.Message_Chain{}}), len(m.Body))
	to.inbox.Answer(delivery, release)
	return nil
}

func (r *receiver) onStatus(from p2p.ID, status *nodepb.Status) {
	r.herald.Hear(from, status)
	if to := r.current.Load(); to != nil && status.GetPosition() != nil && peers.Shares(status, to.origin) {
		to.inbox.Hint(from, *status.Position)
	}
}
