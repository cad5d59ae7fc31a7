package consensus

import (
	"bytes"

	"github.com/linsbft/linsbft/consensus/internal/guard"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// payVote sends the round's one vote, for the propose-locked block. With nothing
// to vote for after a view change, an empty vote tells the collector so.
func (m *Machine) payVote() bool {
	at := &m.at
	if m.seat < 0 || !at.owesVote || m.awaitsProposal() {
		return false
	}
	at.owesVote = false
	sent := at.lastVote != nil && at.lastVote.Round == at.round
	if sent && len(at.lastVote.BlockHash) > 0 {
		return false
	}
	var vote *pb.Vote
	if at.lock != nil {
		vote = m.castVote(at.lock, at.round)
	}
	if vote == nil {
		if sent || at.round == 0 {
			return false
		}
		vote = m.signVote(m.height(), at.round, nil)
	}
	at.lastVote = vote
	if !at.parked {
		m.armRound(true)
	}
	m.sendVote()
	return true
}

// awaitsProposal reports whether the round's own proposal is still worth waiting for.
func (m *Machine) awaitsProposal() bool {
	if m.at.offered != nil {
		return m.at.offered.judging
	}
	return !m.at.patienceEnds.IsZero() || m.at.building && m.leading()
}

// castVote returns a signed vote for the tip or a child of it, or nil if the rules forbid it.
func (m *Machine) castVote(b *block, round uint32) *pb.Vote {
	ballot := guard.Ballot{Epoch: m.epoch.Number(), Height: b.height(), Round: round, Hash: b.hash}
	if b == m.blocks.tip {
		ballot.Own = m.blocks.high // and its parent is final
	} else {
		ballot.Parent = b.Header.ParentCertificate
	}
	if !b.held || m.guard.Vote(ballot) != nil {
		return nil
	}
	m.out.Voted = append(m.out.Voted, b.Block)
	return m.signVote(b.height(), round, b.hash)
}

func (m *Machine) signVote(height uint64, round uint32, hash []byte) *pb.Vote {
	msg := m.epoch.VoteBytes(height, round, hash)
	vote := &pb.Vote{
		Epoch: m.epoch.Number(), Height: height, Round: round, BlockHash: hash,
		Seat: uint32(m.seat), Signature: m.sign(msg), CertificateRound: m.blocks.high.GetRound(),
	}
	if key := m.thresholdKey(height); key != nil && len(hash) > 0 && m.epoch.shares.Shares(m.seat) > 0 {
		vote.Share = key.SignShare(msg)
	}
	return vote
}

// sendVote sends the latest vote to its collector, after this member's DKG
// message: the collector is the next leader, and can put that into its block.
func (m *Machine) sendVote() {
	vote := m.at.lastVote
	collector := m.collector(vote.Round)
	if collector != m.seat {
		if c := m.ownContribution(m.at.lock); c != nil {
			m.send(collector, &pb.Message{Sum: &pb.Message_Contribution{Contribution: c}})
		}
	}
	if lock := m.at.lock; lock != nil && bytes.Equal(lock.hash, vote.BlockHash) {
		m.reportLock(lock, collector)
	}
	m.sendToCollector(collector, vote)
}

func (m *Machine) sendToCollector(collector int, vote *pb.Vote) {
	if collector == m.seat {
		m.count("", vote)
	} else {
		m.send(collector, voteMessage(vote))
	}
}

func voteMessage(v *pb.Vote) *pb.Message {
	return &pb.Message{Sum: &pb.Message_Vote{Vote: v}}
}
