package main

import (
	"cmp"
	"log"
	"slices"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func (m *mock) sendCertificate(to p2p.ID, c pb.Certificate) {
	m.send(to, network.Consensus, wrap(&pb.Message{Sum: &pb.Message_Certificate{Certificate: &c}}))
}

func sendChangedRound(m *mock, to p2p.ID) {
	c := *m.machine.Status().Certificate
	c.Round++
	m.sendCertificate(to, c)
}

// sendChangedEpoch proves nothing by itself: its receiver might be an epoch behind, and asks for blocks.
func sendChangedEpoch(m *mock, to p2p.ID) {
	c := *m.machine.Status().Certificate
	c.Epoch++
	m.sendCertificate(to, c)
}

func serveChangedEpoch(m *mock, _ *pb.ChainRequest) []*pb.ChainEntry {
	entries := m.machine.Tail(nil)
	for _, entry := range entries {
		c := *entry.Certificate
		c.Epoch++
		entry.Certificate = &c
	}
	return entries
}

// sendChangedChain sends a quorum's real signatures, made for a chain that differs only in its id.
func sendChangedChain(m *mock, to p2p.ID) {
	status, chain := m.machine.Status(), m.chain
	chain.ID += "-other"
	other, err := consensus.NewEpoch(chain, status.Epoch.Record())
	if err != nil {
		log.Fatal(err)
	}
	tip := status.Certificate
	c := pb.Certificate{Epoch: tip.Epoch, Height: tip.Height, Round: tip.Round + 1, BlockHash: tip.BlockHash}
	for _, key := range m.otherKeys[:min(len(m.otherKeys), other.Quorum())] {
		c.Listed = append(c.Listed, &pb.SeatSignature{
			Seat: uint32(other.Seat(key.PubKey().Address())), Signature: sign(key, other.VoteBytes(c.Height, c.Round, c.BlockHash)),
		})
	}
	slices.SortFunc(c.Listed, func(a, b *pb.SeatSignature) int { return cmp.Compare(a.Seat, b.Seat) })
	m.sendCertificate(to, c)
}
