package consensus

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// keptRounds is how many rounds back proposals are taken, and second ones noticed.
const keptRounds = 64

func (m *Machine) onProposal(from Peer, p *pb.Proposal) error {
	if err := checkBlockForm(p.GetBlock()); err != nil {
		return fmt.Errorf("proposal: %w", err)
	}
	if len(p.Attachment) > MaxAttachmentBytes || len(p.Signature) > maxSignatureBytes {
		return errors.New("proposal: oversized attachment or signature")
	}
	h := p.Block.Header
	l, known := m.lineageOf(h)
	if !known {
		if at := parentPosition(h); m.succeeds(at) {
			m.behind(from, at)
			m.postpone(from, proposalMessage(p))
		}
		return nil
	}
	leader := m.leader(l, p.Round)
	if m.blocks.accused[seatAt{h.Height, uint32(leader)}] {
		return nil
	}
	b := newBlock(p.Block)
	b.attachment = p.Attachment
	if err := m.epoch.checkSignature(uint32(leader), m.epoch.ProposalBytes(h.Height, p.Round, b.hash), p.Signature); err != nil {
		return fmt.Errorf("proposal for height %d, round %d: %w", h.Height, p.Round, err)
	}
	if err := m.adoptParent(from, p, b, leader); err != nil {
		return fmt.Errorf("proposal for height %d, round %d: %w", h.Height, p.Round, err)
	}
	if h.Epoch == m.epoch.Number() {
		return m.weigh(from, p, b, leader)
	}
	return nil
}

// weigh decides what becomes of a proposal that its round's leader has signed.
func (m *Machine) weigh(from Peer, p *pb.Proposal, b *block, leader int) error {
	// A leader may end its own round early, but cannot skip rounds for everyone.
	reachable := m.at.round + 1
	if m.seat < 0 || b.height() != m.height() {
		reachable = silentRounds(len(m.epoch.keys))
	}
	if p.Round > reachable {
		if m.seat >= 0 && b.height() == m.height() {
			m.postpone(from, proposalMessage(p))
		}
		return nil
	}
	if m.longPast(b.height(), p.Round) || !m.firstProposal(p, b, leader) || !m.blocks.add(b) {
		return nil
	}
	b, m.lag.retry = m.blocks.get(b.hash), true // its child may have overtaken it
	if len(b.attachment) == 0 {
		b.attachment = p.Attachment
	}
	m.adoptOrphan()
	switch {
	case m.seat < 0 || b == m.blocks.tip:
		m.want(b, from)
	case b.Header.Epoch != m.epoch.Number():
	case !b.childOf(m.blocks.tip):
		if p.Round > 0 && m.blocks.high != nil && leader != m.seat {
			m.send(leader, certificateMessage(m.blocks.high)) // the leader is behind
		}
	case !b.valid:
		if err := m.checkBlock(b, p.Round); err != nil {
			return fmt.Errorf("proposal for height %d, round %d: %w", b.height(), p.Round, err)
		}
		if m.timely(b.Header) {
			m.consider(b, p.Round, from)
		}
	default:
		m.consider(b, p.Round, from)
	}
	return nil
}

// longPast reports whether a round's proposal is no longer worth remembering.
func (m *Machine) longPast(height uint64, round uint32) bool {
	return height == m.height() && round < m.at.round && m.at.round-round > keptRounds
}

func proposalMessage(p *pb.Proposal) *pb.Message {
	return &pb.Message{Sum: &pb.Message_Proposal{Proposal: p}}
}

// parentPosition returns where the maker of a header stood.
func parentPosition(h *pb.Header) pb.Position {
	return pb.Position{Epoch: h.Epoch, Height: h.Height - 1, Round: h.ParentCertificate.GetRound()}
}

// lineageOf finds the ancestors that determine a header's leader.
func (m *Machine) lineageOf(h *pb.Header) (lineage, bool) {
	parent := m.blocks.get(h.ParentHash)
	if h.Epoch != m.epoch.Number() || parent == nil || h.Height != parent.height()+1 {
		return lineage{}, false
	}
	if parent.Header.Epoch != h.Epoch {
		return lineage{parent: parent.Header}, h.ParentCertificate == nil
	}
	grandparent := m.blocks.grandparentOf(parent)
	return lineage{grandparent, parent.Header, h.ParentCertificate}, grandparent != nil && h.ParentCertificate != nil
}

// adoptParent verifies and follows the certificate that a signed proposal embeds.
func (m *Machine) adoptParent(from Peer, p *pb.Proposal, b *block, leader int) error {
	c := b.Header.ParentCertificate
	if c == nil {
		return nil
	}
	if err := m.verify(c); err != nil {
		if m.epoch.canJudge(c) && !errors.Is(err, errTooLight) {
			m.report(&pb.Evidence{
				Kind: pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE, Epoch: b.Header.Epoch, Height: b.height(),
				Round: p.Round, Seat: uint32(leader), FirstHash: b.hash, FirstSignature: p.Signature, Header: b.Header,
			})
		}
		return err
	}
	m.adopt(c, from)
	return nil
}

// firstProposal reports whether this is the leader's first proposal of the
// round. A different second one is evidence.
func (m *Machine) firstProposal(p *pb.Proposal, b *block, leader int) bool {
	key, this := proposalKey{b.height(), p.Round, leader}, signed{b.hash, p.Signature}
	first, seen := m.blocks.proposals[key]
	if !seen {
		maps.DeleteFunc(m.blocks.proposals, func(old proposalKey, _ signed) bool { return m.longPast(old.height, old.round) })
		m.blocks.proposals[key] = this
		return true
	}
	if !bytes.Equal(first.hash, b.hash) {
		m.accuse(pb.FaultKind_FAULT_KIND_DOUBLE_PROPOSAL, b.height(), p.Round, uint32(leader), first, this)
	}
	return false
}

// timely keeps block time near honest clocks. The least possible step is always
// allowed, so that a parent dated ahead does not bar its children.
func (m *Machine) timely(h *pb.Header) bool {
	at, tolerance := time.Unix(0, h.Time), m.cfg.Timing.ClockTolerance
	return at.After(m.now.Add(-tolerance-m.timeout())) &&
		(at.Before(m.now.Add(tolerance)) || h.Time == m.blocks.tip.Header.Time+1)
}

// consider takes a well-formed child of the tip as a round's proposal.
func (m *Machine) consider(b *block, round uint32, from Peer) {
	if round > m.at.round {
		m.enterRound(round)
	}
	b.offeredIn = max(b.offeredIn, round)
	if round == m.at.round {
		m.at.offered = b
		// A late proposal must not stretch a round in which this member has voted already.
		if v := m.at.lastVote; v.GetRound() != round || len(v.GetBlockHash()) == 0 {
			m.armRound(false)
		}
	}
	switch {
	case b.valid:
		m.accept(b)
	case m.closing():
		b.held, b.valid = true, true // checkBlock has seen that it is empty
		m.accept(b)
	case !b.judging:
		b.judging = true
		m.out.Validate = append(m.out.Validate, Validation{b.hash, b.Header, b.attachment, from, true})
	}
}

// want has the host get hold of a payload that needs no judging.
func (m *Machine) want(b *block, from Peer) {
	if !b.wanted && !b.held {
		b.wanted = true
		m.out.Validate = append(m.out.Validate, Validation{b.hash, b.Header, b.attachment, from, false})
	}
}

// Validated answers a [Validation]. ok means that the host holds the payload
// and, if it was asked to judge, that the block passed.
func (m *Machine) Validated(now time.Time, v Validation, ok bool) {
	m.now = now
	b := m.blocks.get(v.Hash)
	if b == nil {
		return
	}
	b.held = b.held || ok
	if !v.Judge {
		b.wanted = false
		return
	}
	b.judging, b.valid = false, ok
	switch {
	case ok && b.childOf(m.blocks.tip):
		m.accept(b)
	case b == m.at.offered:
		m.at.owesVote = m.at.round > 0 // for an earlier block, or for none
	}
	m.settle()
}

// accept propose-locks on a valid block, unless a later round's is held.
func (m *Machine) accept(b *block) {
	if m.at.round == 1 && m.at.lock != nil && m.now.Before(m.at.loyalUntil) {
		return // round 0's collector cannot have waited for its votes
	}
	if m.at.lock == nil || b.offeredIn >= m.at.lock.offeredIn {
		m.at.lock, m.at.owesVote = b, true
	}
}
