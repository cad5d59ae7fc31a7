package engine

import (
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	// Status goes to every peer, so its interval grows with their number.
	statusInterval = 2 * time.Second
	statusPerPeer  = 250 * time.Millisecond
	// remindInterval repeats hints and pending evidence, which a peer may not have been ready for.
	remindInterval = 5 * time.Second
)

func (e *Engine) encode(packet *nodepb.Packet, receivers int) []byte {
	body, err := packet.Marshal()
	if err != nil {
		e.cfg.Logger.Error("Failed to encode a packet", "err", err)
	}
	e.cfg.Metrics.Sent(packet, receivers*len(body))
	return body
}

func (e *Engine) sendPeer(id p2p.ID, channel network.Channel, packet *nodepb.Packet) bool {
	return e.cfg.Network.SendPeer(id, channel, e.encode(packet, 1))
}

func (e *Engine) tellPeers(packet *nodepb.Packet) {
	peers := e.peers.matching(anyPeer)
	body := e.encode(packet, len(peers))
	for _, p := range peers {
		e.cfg.Network.SendPeer(p.id, network.Consensus, body)
	}
}

// route sends to a validator, or to everyone if to is nil.
func (e *Engine) route(to []byte, packet *nodepb.Packet) {
	if to == nil {
		e.cfg.Network.Broadcast(network.Consensus, e.encode(packet, len(e.cfg.Network.Peers())))
	} else if len(to) == len(network.Address{}) {
		e.cfg.Network.Send(network.Address(to), network.Consensus, e.encode(packet, 1))
	}
}

func consensusPacket(msg *pb.Message) *nodepb.Packet {
	return &nodepb.Packet{Sum: &nodepb.Packet_Consensus{Consensus: msg}}
}

func (e *Engine) send(envelopes []consensus.Envelope) {
	for _, envelope := range envelopes {
		e.route(envelope.To, consensusPacket(envelope.Message))
	}
}

// SendPrecommit implements [abci.Courier].
func (e *Engine) SendPrecommit(validator, precommit []byte) {
	e.route(validator, &nodepb.Packet{Sum: &nodepb.Packet_Precommit{Precommit: precommit}})
}

// BroadcastCommit implements [abci.Courier]. One too large for the channel is left for peers to request.
func (e *Engine) BroadcastCommit(commit []byte) {
	if packet := (&nodepb.Packet{Sum: &nodepb.Packet_Commit{Commit: commit}}); packet.Size() <= network.MaxConsensusBytes {
		e.route(nil, packet)
	}
}

// RequestCommit implements [abci.Courier]. It asks a peer who claims to have it, and any other.
func (e *Engine) RequestCommit(height int64) {
	request := &nodepb.Packet{Sum: &nodepb.Packet_CommitRequest{CommitRequest: height}}
	likely := e.peers.pick(func(p *peer) bool { return p.status.GetExecuted() >= height })
	e.sendPeer(likely, network.Sync, request)
	e.sendPeer(e.peers.pick(func(p *peer) bool { return p.id != likely }), network.Sync, request)
}

// status returns nil before the engine is open.
func (e *Engine) status() *nodepb.Packet {
	view := e.View()
	if view == nil {
		return nil
	}
	progress := e.cfg.Driver.Progress()
	return &nodepb.Packet{Sum: &nodepb.Packet_Status{Status: &nodepb.Status{
		Origin: view.Origin, Position: &view.Position, FinalHeight: view.Final.Height,
		Base: e.cfg.Driver.Base(), Executed: progress.Height, Genesis: e.cfg.Genesis,
	}}}
}

func (e *Engine) tellStatus() { e.tellPeers(e.status()) }

// takeEvidence pools evidence, and floods it if it is new.
func (r *era) takeEvidence(ev *pb.Evidence) error {
	fresh, err := r.cfg.Driver.AddEvidence(r.chain, ev)
	if fresh {
		r.tellEvidence(ev)
	}
	return err
}

func (r *era) tellEvidence(ev *pb.Evidence) {
	r.tellPeers(&nodepb.Packet{Sum: &nodepb.Packet_Evidence{Evidence: ev}})
}

// gossip sends what is repeated now and then. An idle chain sends nothing.
func (r *era) gossip(now time.Time) {
	peers := r.peers.matching(anyPeer)
	if now.Sub(r.reports.toldAt) >= max(statusInterval, statusPerPeer*time.Duration(len(peers))) {
		if status := r.status(); status.String() != r.reports.told {
			r.reports.told, r.reports.toldAt = status.String(), now
			r.tellPeers(status)
		}
	}
	if now.Sub(r.reports.remindedAt) < remindInterval {
		return
	}
	r.reports.remindedAt = now
	for _, ev := range r.cfg.Driver.PendingEvidence() {
		r.tellEvidence(ev)
	}
	for _, p := range peers {
		if p.status.GetPosition() != nil && p.status.Origin == r.origin && now.After(p.doubtedUntil) {
			r.machine.Hint(now, consensus.Peer(p.id), *p.status.Position)
		}
	}
}
