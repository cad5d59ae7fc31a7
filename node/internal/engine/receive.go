package engine

import (
	"errors"
	"fmt"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

type consensusHandler struct{ *Engine }

func (h consensusHandler) Receive(m network.Message) { h.receive(m, network.Consensus) }

func (h consensusHandler) PeerUp(id p2p.ID) {
	h.peers.add(id)
	if status := h.status(); status != nil {
		h.sendPeer(id, network.Consensus, status)
	}
}

func (h consensusHandler) PeerDown(id p2p.ID) { h.peers.remove(id) }

type syncHandler struct{ *Engine }

func (h syncHandler) Receive(m network.Message) { h.receive(m, network.Sync) }
func (syncHandler) PeerUp(p2p.ID)               {}
func (syncHandler) PeerDown(p2p.ID)             {}

// receive runs on the peer's goroutine, so decoding and most checks stay off the loop.
func (e *Engine) receive(m network.Message, channel network.Channel) {
	packet := &nodepb.Packet{}
	err := decode(m.Body, packet)
	if err == nil {
		err = e.dispatch(m, channel, packet)
	}
	e.blame(m, err)
}

func (e *Engine) blame(m network.Message, err error) {
	if err == nil {
		return
	}
	if m.Relayed {
		e.cfg.Logger.Debug("Ignored a bad relayed message", "peer", m.Peer, "err", err)
		return
	}
	e.cfg.Network.Drop(m.Peer, err)
}

func (e *Engine) dispatch(m network.Message, channel network.Channel, packet *nodepb.Packet) error {
	current := e.era.Load()
	switch body := packet.Sum.(type) {
	case *nodepb.Packet_Status:
		if !m.Relayed {
			e.onStatus(m.Peer, body.Status)
		}
		return nil
	case *nodepb.Packet_Blocks:
		select {
		case e.bridged <- bridgedBlocks{m.Peer, body.Blocks.GetBlocks()}:
		default:
		}
		return nil
	case nil:
		return errors.New("empty packet")
	}
	if current == nil {
		return nil // state sync is running
	}
	switch body := packet.Sum.(type) {
	case *nodepb.Packet_BlocksRequest:
		e.enqueue(m.Peer, func() error { return e.serveBlocks(m.Peer, body.BlocksRequest) })
	case *nodepb.Packet_CommitRequest:
		e.enqueue(m.Peer, func() error { return e.serveCommit(m.Peer, body.CommitRequest) })
	case *nodepb.Packet_PayloadRequest:
		current.onPayloadRequest(m.Peer, body.PayloadRequest)
	case *nodepb.Packet_PayloadResponse:
		current.payloads.deliver(m.Peer, body.PayloadResponse)
	default:
		return current.dispatch(m, channel, packet)
	}
	return nil
}

// dispatch takes the packets that only make sense on one consensus chain.
func (r *era) dispatch(m network.Message, channel network.Channel, packet *nodepb.Packet) error {
	status := r.peers.status(m.Peer)
	if status != nil && status.Origin != r.origin {
		return nil
	}
	if status == nil {
		m.Relayed = true // it may be on another chain, where its signatures are good
	}
	var err error
	switch body := packet.Sum.(type) {
	case *nodepb.Packet_Consensus:
		err = r.onMessage(m, channel, body.Consensus)
	case *nodepb.Packet_Evidence:
		if err = r.takeEvidence(body.Evidence); err == nil {
			r.post(func(time.Time) {}) // a block may now be due
		}
	case *nodepb.Packet_Precommit:
		err = r.cfg.Driver.ReceivePrecommit(body.Precommit)
	case *nodepb.Packet_Commit:
		err = r.cfg.Driver.ReceiveCommit(body.Commit)
	}
	r.blame(m, err)
	return nil
}

func (r *era) onMessage(m network.Message, channel network.Channel, msg *pb.Message) error {
	m.Body = nil
	switch body := msg.GetSum().(type) {
	case *pb.Message_ChainRequest:
		r.post(func(time.Time) { r.onChainRequest(m.Peer, body.ChainRequest) })
	case *pb.Message_Chain:
		r.ranges.deliver(m.Peer, body.Chain)
	default:
		if channel != network.Consensus {
			return fmt.Errorf("%T on the sync channel", body)
		}
		r.post(func(now time.Time) { r.blame(m, r.machine.Receive(now, consensus.Peer(m.Peer), msg)) })
	}
	return nil
}

func (e *Engine) onStatus(from p2p.ID, status *nodepb.Status) {
	e.peers.with(from, func(p *peer) { p.status = status })
	if r := e.era.Load(); r != nil && status.GetPosition() != nil && status.Origin == r.origin {
		r.post(func(now time.Time) {
			r.machine.Hint(now, consensus.Peer(from), *status.Position)
			r.ranges.advance(now)
		})
	}
}
