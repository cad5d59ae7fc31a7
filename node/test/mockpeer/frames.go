package main

import (
	"encoding/binary"
	"slices"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	networkpb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	firstChannelID  = 0x71
	requestsPerTick = 100
)

// inject sends a frame past the network's own checks.
func (m *mock) inject(to p2p.ID, channel network.Channel, frame *networkpb.Frame) {
	if peer := m.network.Switch().Peers().Get(to); peer != nil {
		peer.TrySend(p2p.Envelope{ChannelID: firstChannelID + byte(channel), Message: frame})
	}
}

// injectLarge sends a frame once, and waits for room if need be.
func (m *mock) injectLarge(to p2p.ID, channel network.Channel, size int) {
	if peer := m.network.Switch().Peers().Get(to); peer != nil && !m.memory.sent {
		m.memory.sent = peer.Send(p2p.Envelope{ChannelID: firstChannelID + byte(channel), Message: &networkpb.Frame{Body: make([]byte, size)}})
	}
}

// sendAsRelay makes up a vote and its seal, and says that it only passes them on.
func sendAsRelay(m *mock, to p2p.ID) {
	status := m.machine.Status()
	committee := status.Epoch.Committee()
	body := encode(wrap(voteMessage(pb.Vote{Epoch: status.Epoch.Number(), Height: status.Tip.Height + 1})))
	body = binary.BigEndian.AppendUint16(append(body, make([]byte, ed25519.SignatureSize)...), ed25519.SignatureSize)
	m.inject(to, network.Consensus, &networkpb.Frame{Body: body, Origin: committee[0].Address, To: committee[1].Address, Hops: 1})
}

func sendBatchAsRelay(m *mock, to p2p.ID) {
	m.inject(to, network.Txs, &networkpb.Frame{Body: []byte("no batch"), To: m.machine.Status().Epoch.Committee()[0].Address, Hops: 1})
}

func sendOversized(m *mock, to p2p.ID) {
	m.inject(to, network.Consensus, &networkpb.Frame{Piece: &networkpb.Piece{Total: network.MaxConsensusBytes + 1}})
}

// sendEndless sends a message in one frame, far past what a channel buffers.
func sendEndless(m *mock, to p2p.ID) { m.injectLarge(to, network.Sync, 1<<20) }

// sendInflating sends three bytes for each of 21,000 members, which is about all that a stranger may send unasked.
func sendInflating(m *mock, to p2p.ID) {
	if !m.memory.sent {
		proposal := &pb.Proposal{Block: &pb.Block{Header: &pb.Header{NextCommittee: slices.Repeat([]*pb.Member{{}}, 21_000)}}}
		m.memory.sent = m.network.SendPeer(to, network.Consensus, encode(wrap(&pb.Message{Sum: &pb.Message_Proposal{Proposal: proposal}})))
	}
}

func floodRequests(m *mock, to p2p.ID) {
	tip := m.machine.Status().Tip
	for range requestsPerTick {
		for _, request := range []*nodepb.Packet{
			wrap(&pb.Message{Sum: &pb.Message_ChainRequest{ChainRequest: &pb.ChainRequest{From: 1}}}),
			{Sum: &nodepb.Packet_PayloadRequest{PayloadRequest: &nodepb.PayloadRequest{Height: tip.PayloadHeight, Hash: tip.PayloadHash}}},
			{Sum: &nodepb.Packet_CommitRequest{CommitRequest: 1}},
			{Sum: &nodepb.Packet_BlocksRequest{BlocksRequest: 1}},
		} {
			m.send(to, network.Sync, request)
		}
	}
}
