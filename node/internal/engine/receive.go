package engine

import (
	"errors"
	"fmt"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/untrusted"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// decoding allows several times what a full answer holds.
var decoding = untrusted.Limits{Messages: 1 << 18, Fields: 1 << 23}

// maxExcused is far above what can overtake an honest peer's first status.
const maxExcused = 16

type consensusHandler struct{ *Engine }

func (h consensusHandler) Receive(m network.Message) { h.receive(m, network.Consensus) }

func (h consensusHandler) PeerUp(id p2p.ID) {
	h.peers.add(id)
	if status := h.status(); status != nil {
		h.sendPeer(id, network.Consensus, status)
	}
}

func (h consensusHandler) PeerDown(id p2p.ID) {
	h.peers.remove(id)
	h.clock.forget(id)
}

type syncHandler struct{ *Engine }

func (h syncHandler) Receive(m network.Message) { h.receive(m, network.Sync) }
func (syncHandler) PeerUp(p2p.ID)               {}
func (syncHandler) PeerDown(p2p.ID)             {}

// receive runs on the peer's goroutine, so decoding and most checks stay off the loop.
func (e *Engine) receive(m network.Message, channel network.Channel) {
	packet := &nodepb.Packet{}
	err := decoding.Decode(m.Body, packet)
	if err == nil {
		e.cfg.Metrics.Received(packet, len(m.Body))
		err = e.dispatch(m, channel, packet)
	}
	e.blame(m, err)
}

func (e *Engine) blame(m network.Message, err error) {
	if err != nil {
		e.cfg.Network.Blame(m, err)
	}
}

// excuse overlooks a few faults of a peer that has not said which chain it is on:
// on its own, the signatures may be good.
func (e *Engine) excuse(m network.Message, err error) {
	excused := err == nil
	if !excused && !m.Relayed {
		e.peers.with(m.Peer, func(p *peer) {
			p.excused++
			excused = p.excused <= maxExcused
		})
	}
	if !excused {
		e.blame(m, err)
	}
}

// isRequest reports whether a packet asks for an answer.
func isRequest(packet *nodepb.Packet) bool {
	switch packet.Sum.(type) {
	case *nodepb.Packet_BlocksRequest, *nodepb.Packet_CommitRequest, *nodepb.Packet_PayloadRequest:
		return true
	default:
		return packet.GetConsensus().GetChainRequest() != nil
	}
}

// checkChannel keeps requests and answers on the channel that is never relayed,
// so that a relay cannot be made to answer for them, and the rest off it.
func checkChannel(channel network.Channel, packet *nodepb.Packet) error {
	belongs := network.Consensus
	switch {
	case packet.Sum == nil:
		return errors.New("empty packet")
	case packet.GetCommit() != nil:
		return nil // a broadcast or an answer
	case isRequest(packet), packet.GetPayloadResponse() != nil, packet.GetBlocks() != nil, packet.GetConsensus().GetChain() != nil:
		belongs = network.Sync
	}
	if channel != belongs {
		return fmt.Errorf("%T on the wrong channel", packet.Sum)
	}
	return nil
}

func (e *Engine) dispatch(m network.Message, channel network.Channel, packet *nodepb.Packet) error {
	if err := checkChannel(channel, packet); err != nil {
		return err
	}
	if isRequest(packet) && !e.admit(m.Peer) {
		return nil
	}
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
		current.dispatch(m, packet)
	}
	return nil
}

// dispatch takes the packets that only make sense on one consensus chain.
func (r *era) dispatch(m network.Message, packet *nodepb.Packet) {
	status, blame := r.peers.status(m.Peer), r.blame
	if status == nil {
		blame = r.excuse
	} else if status.Origin != r.origin {
		return
	}
	m.Body = nil // it must not wait in the inbox as well
	switch body := packet.Sum.(type) {
	case *nodepb.Packet_Consensus:
		switch msg := body.Consensus.GetSum().(type) {
		case *pb.Message_ChainRequest:
			r.post(func(time.Time) { r.onChainRequest(m.Peer, msg.ChainRequest) })
		case *pb.Message_Chain:
			r.ranges.deliver(m.Peer, msg.Chain)
		default:
			r.peers.with(m.Peer, func(*peer) { r.clock.note(m.Peer, body.Consensus.GetProposal()) })
			r.post(func(now time.Time) { blame(m, r.machine.Receive(now, consensus.Peer(m.Peer), body.Consensus)) })
		}
	case *nodepb.Packet_Evidence:
		err := r.takeEvidence(body.Evidence)
		if blame(m, err); err == nil {
			r.post(func(time.Time) {}) // a block may now be due
		}
	case *nodepb.Packet_Precommit:
		blame(m, r.cfg.Driver.ReceivePrecommit(body.Precommit))
	case *nodepb.Packet_Commit:
		blame(m, r.cfg.Driver.ReceiveCommit(body.Commit))
	}
}

func (e *Engine) onStatus(from p2p.ID, status *nodepb.Status) {
	e.peers.with(from, func(p *peer) {
		if p.status == nil {
			e.compareGenesis(from, status.GetGenesis())
		}
		p.status = status
	})
	if r := e.era.Load(); r != nil && status.GetPosition() != nil && status.Origin == r.origin {
		r.post(func(now time.Time) {
			r.machine.Hint(now, consensus.Peer(from), *status.Position)
			r.ranges.advance(now)
		})
	}
}
