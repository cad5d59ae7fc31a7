package consensus

import (
	"bytes"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// leading reports whether this node owes the current round its proposal.
func (m *Machine) leading() bool {
	return m.waiting() && m.at.offered == nil &&
		m.guard.MayPropose(m.epoch.Number(), m.height(), m.at.round) &&
		m.leader(m.blocks.lineage(), m.at.round) == m.seat
}

// lead proposes the propose-locked block, or asks the host for a new one.
func (m *Machine) lead() bool {
	if m.at.building || !m.leading() {
		return false
	}
	switch lock := m.at.lock; {
	case lock != nil && m.stillFit(lock):
		m.propose(lock)
	case m.closing():
		m.propose(m.assemble(Content{}))
	default:
		m.at.building, m.out.Build = true, m.blocks.tip.Header
	}
	return true
}

// stillFit reports whether members who have not seen a block could vote for it:
// rule 3 may bar them from an older certificate, and the clock from an old time.
// One from the journal may also have been made by an earlier release.
func (m *Machine) stillFit(b *block) bool {
	return b.Header.ParentCertificate.GetRound() == m.blocks.high.GetRound() &&
		m.now.Sub(time.Unix(0, b.Header.Time)) < m.cfg.Timing.ClockTolerance/2 && m.checkBlock(b, m.at.round) == nil
}

// Built answers [Output.Build]. It is ignored if the moment has passed.
func (m *Machine) Built(now time.Time, parent *pb.Header, content Content) {
	m.now = now
	if parent != m.blocks.tip.Header || !m.at.building {
		return
	}
	m.at.building = false
	if m.leading() {
		m.propose(m.assemble(content))
	}
	m.settle()
}

func (m *Machine) assemble(content Content) *block {
	l, tip := m.blocks.lineage(), m.blocks.tip
	header := &pb.Header{
		Version: m.epoch.Version(), Epoch: m.epoch.Number(), Height: m.height(), Round: m.at.round,
		ParentHash: tip.hash, ParentCertificate: l.certificate,
		Time:     max(m.now.UnixNano(), tip.Header.Time+1),
		Proposer: m.cfg.Address, Seed: l.nextSeed(),
		PayloadHash: content.PayloadHash, PayloadHeight: tip.Header.PayloadHeight,
		Execution: content.Execution, GroupKey: m.keyToAnnounce(), NextRules: content.NextRules,
		PowerChanges: content.PowerChanges, PowersHash: m.epoch.powersHash(m.scale()), SpentRounds: m.epoch.nextSpentRounds(l),
	}
	if len(content.PayloadHash) > 0 {
		header.PayloadHeight++
	}
	for _, member := range content.NextCommittee {
		seated := *member
		seated.EncryptionKey, seated.VotingKey = m.encryptionKey(member.Address), m.epoch.nextVotingKey(member, header)
		header.NextCommittee = append(header.NextCommittee, &seated)
	}
	if Closes(header) && header.NextRules == nil {
		header.NextRules = m.epoch.Opening().NextRules
	}
	body := &pb.Body{}
	if !m.closing() {
		body.Contributions, body.Returns = m.pickContributions(), m.returns(header.Time)
	}
	header.BodyHash = hashBody(body)
	header.PassedOver = m.epoch.nextPassedOver(l, header.Round, header.Time, body.Returns)
	b := newBlock(&pb.Block{Header: header, Body: body})
	b.attachment = content.Attachment
	return b
}

// returns collects the votes for the tip of passed-over members who may return.
func (m *Machine) returns(now int64) []*pb.SeatSignature {
	high := m.blocks.high
	if high == nil {
		return nil
	}
	var returns []*pb.SeatSignature
	for _, p := range m.epoch.passedOver(m.blocks.tip.Header) {
		v := m.votes.Round(high.Height, high.Round).Vote(p.Seat)
		if v != nil && p.Earliest <= now && bytes.Equal(v.BlockHash, high.BlockHash) {
			returns = append(returns, &pb.SeatSignature{Seat: v.Seat, Signature: v.Signature})
		}
	}
	return returns
}

func (m *Machine) propose(b *block) {
	if !m.guard.Propose(m.epoch.Number(), m.height(), m.at.round) {
		return
	}
	if b.Header.ParentCertificate == m.blocks.unannounced {
		m.blocks.unannounced = nil
	}
	m.broadcast(&pb.Message{Sum: &pb.Message_Proposal{Proposal: &pb.Proposal{
		Round: m.at.round, Block: b.Block, Attachment: b.attachment,
		Signature: m.sign(m.epoch.ProposalBytes(m.height(), m.at.round, b.hash)),
	}}})
	m.blocks.add(b)
	m.consider(m.blocks.get(b.hash), m.at.round, "")
}
