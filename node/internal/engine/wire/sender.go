package wire

import (
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/metrics"
	"github.com/linsbft/linsbft/node/internal/network"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Network is what sending takes.
type Network interface {
	Send(to network.Address, ch network.Channel, body []byte)
	Broadcast(ch network.Channel, body []byte)
	SendPeer(id p2p.ID, ch network.Channel, body []byte) bool
	Peers() []p2p.ID
}

// Sender puts packets on their channels. It is safe for concurrent use, and never blocks.
type Sender struct {
	Network Network
	Peers   *peers.Table
	Asked   *Asked
	// Metrics may be nil.
	Metrics *metrics.Engine
	Logger  log.Logger
}

func (s *Sender) encode(packet *nodepb.Packet, receivers int) []byte {
	body, err := packet.Marshal()
	if err != nil {
		s.Logger.Error("Failed to encode a packet", "err", err)
	}
	s.Metrics.Sent(packet, receivers*len(body))
	return body
}

// Ask sends a request and lets its answer in. It reports false if the peer is gone or its queue is full.
func (s *Sender) Ask(to p2p.ID, request *nodepb.Packet) bool {
	return s.Asked.note(to, topicOf(request)) && s.Network.SendPeer(to, network.Sync, s.encode(request, 1))
}

// Answer sends an answer.
func (s *Sender) Answer(to p2p.ID, answer *nodepb.Packet) {
	s.Network.SendPeer(to, network.Sync, s.encode(answer, 1))
}

// Tell sends news to one peer.
func (s *Sender) Tell(to p2p.ID, packet *nodepb.Packet) {
	s.Network.SendPeer(to, network.Consensus, s.encode(packet, 1))
}

// TellAll sends news to every peer, who does not relay it.
func (s *Sender) TellAll(packet *nodepb.Packet) {
	all := s.Peers.All()
	body := s.encode(packet, len(all))
	for _, p := range all {
		s.Network.SendPeer(p.ID, network.Consensus, body)
	}
}

// route sends to a validator, or to everyone if to is nil.
func (s *Sender) route(to []byte, packet *nodepb.Packet) {
	if to == nil {
		s.Network.Broadcast(network.Consensus, s.encode(packet, len(s.Network.Peers())))
	} else if len(to) == len(network.Address{}) {
		s.Network.Send(network.Address(to), network.Consensus, s.encode(packet, 1))
	}
}

// Post sends the state machine's messages.
func (s *Sender) Post(envelopes []consensus.Envelope) {
	for _, envelope := range envelopes {
		s.route(envelope.To, Consensus(envelope.Message))
	}
}

// SendPrecommit sends a CometBFT precommit to its collector.
func (s *Sender) SendPrecommit(validator, precommit []byte) {
	s.route(validator, &nodepb.Packet{Sum: &nodepb.Packet_Precommit{Precommit: precommit}})
}

// BroadcastCommit sends a CometBFT commit to everyone. One too large for the channel is left for peers to request.
func (s *Sender) BroadcastCommit(commit []byte) {
	if packet := (&nodepb.Packet{Sum: &nodepb.Packet_Commit{Commit: commit}}); packet.Size() <= network.MaxConsensusBytes {
		s.route(nil, packet)
	}
}

// RequestCommit asks a peer who claims to have a commit, and any other.
func (s *Sender) RequestCommit(height int64) {
	request := &nodepb.Packet{Sum: &nodepb.Packet_CommitRequest{CommitRequest: height}}
	likely := s.Peers.Pick(func(p peers.Peer) bool { return p.Status.GetExecuted() >= height })
	s.Ask(likely, request)
	s.Ask(s.Peers.Pick(func(p peers.Peer) bool { return p.ID != likely }), request)
}
