package consensus

import (
	"slices"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// blocked reports whether rule 3 bars this member from voting for the tip's children.
func (m *Machine) blocked() bool {
	return m.blocks.high != nil && m.guard.MayExtend(m.blocks.high) != nil
}

// tellIfBlocked sends a State message at once: the silent rounds could all fail for want of this vote.
func (m *Machine) tellIfBlocked() {
	if m.seat >= 0 && m.blocked() {
		m.stall.next = m.now
	}
}

// helpBlocked lets a silent round's collector make the later certificate that its proposal will need.
func (m *Machine) helpBlocked() {
	if vote := m.previousVote(); vote != nil {
		m.sendToCollector(m.collector(m.at.round), vote)
	}
}

// previousRounds returns the rounds that members report for the tip's height,
// and whether any of them needs a later certificate there.
func (m *Machine) previousRounds() (claims []quorum.Claim, needed bool) {
	claims, needed = []quorum.Claim{{Seat: uint32(m.seat), Round: m.at.previousRound}}, m.blocked()
	for seat, r := range m.stall.reports {
		if *r.Position == m.position() {
			claims, needed = append(claims, quorum.Claim{Seat: seat, Round: r.PreviousRound}), needed || r.Blocked
		}
	}
	return claims, needed
}

// previousVote takes part in the previous height: while a member is blocked, all vote
// for the tip again, so that a later certificate frees it. They start past the
// silent rounds, where all can meet without taking anyone's word.
func (m *Machine) previousVote() *pb.Vote {
	tip, high := m.blocks.tip, m.blocks.high
	claims, needed := m.previousRounds()
	if high == nil || !needed {
		return nil
	}
	m.want(tip, "")
	round := max(
		m.at.previousRound, high.Round+1, silentRounds(len(m.epoch.keys))+1, m.scaleAt(high.Height).HonestReached(claims),
	)
	if votes, _ := m.guard.Votes(high.Epoch, high.Height); votes.Round >= round {
		round = votes.Round
		if !slices.Equal(votes.BlockHash, tip.hash) {
			round++
		}
	}
	m.at.previousRound = round
	return m.castVote(tip, round)
}

// nextPreviousRound gives up a round at the previous height that a quorum has reached in vain.
func (m *Machine) nextPreviousRound() {
	if claims, needed := m.previousRounds(); needed && m.scaleAt(m.blocks.tip.height()).QuorumReached(claims) >= m.at.previousRound {
		m.at.previousRound++
	}
}
