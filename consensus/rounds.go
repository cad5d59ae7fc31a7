package consensus

import (
	"time"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// heightState is what a node knows of the height above its tip.
type heightState struct {
	round   uint32
	backoff uint32
	// due says that the host expects a block, so that waiting for one counts as a time-out.
	due bool
	// owesVote is set from entering a round until the vote for it is sent.
	owesVote bool
	// parked means that the round has timed out but too few members have reached it.
	parked   bool
	building bool
	// offered is the round's proposal. lock is the propose-lock: the latest valid one.
	offered, lock *block
	lastVote      *pb.Vote
	// reached holds the highest round that each other seat is known to have entered.
	reached map[uint32]uint32

	// roundEnds is the paper's Tp and collectEnds its Tc.
	roundEnds, collectEnds time.Time
	// loyalUntil is when round 0's block may first give way to another.
	loyalUntil time.Time
	// helpsAt is when the height has gone on so long that a blocked member may be the cause.
	helpsAt time.Time
	// patienceEnds ends the wait for a stalled round's proposal.
	patienceEnds time.Time
	// graceEnds ends the wait for more shares for the block that graceFor votes for.
	graceEnds time.Time
	graceFor  *pb.Vote
	// spoiled is set once shares have failed to combine.
	spoiled bool

	// previousRound is the round at the tip's own height.
	previousRound uint32
	// announced is set once the tip's certificate has been broadcast for those behind.
	announced bool
}

func (m *Machine) height() uint64 { return m.blocks.tip.height() + 1 }

// closing reports whether the tip ends the epoch, and needs only an empty child.
func (m *Machine) closing() bool { return m.blocks.high != nil && Closes(m.blocks.tip.Header) }

func (m *Machine) enterHeight() {
	epoch, tip := m.epoch.Number(), m.blocks.tip
	m.at = heightState{
		round:         m.guard.Resume(epoch, m.height()),
		previousRound: m.guard.Resume(epoch, tip.height()),
		reached:       map[uint32]uint32{},
		due:           m.closing(),
	}
	m.out.Build = nil
	m.lag.retry = true
	// After a restart, go on with the block last voted for.
	votes, _ := m.guard.Votes(epoch, m.height())
	if b := m.blocks.get(votes.BlockHash); b != nil && b.valid && b.childOf(tip) {
		m.at.lock = b
	}
	m.at.owesVote = m.at.round > 0 || m.at.lock != nil
	m.armRound(false)
	m.armState()
	m.tellIfBlocked()
}

// switchParent follows a later certificate for a rival of the old tip, and
// releases the propose-lock if that is on another branch.
func (m *Machine) switchParent() {
	if m.at.lock != nil && !m.at.lock.childOf(m.blocks.tip) {
		m.at.lock = nil
	}
	if m.at.offered != nil && !m.at.offered.childOf(m.blocks.tip) {
		m.at.offered = nil
	}
	m.at.building, m.at.announced, m.out.Build = false, false, nil
	m.at.due = m.at.due || m.closing()
	m.lag.retry = true
	m.armRound(false)
	m.tellIfBlocked()
}

// SetDue says whether the host wants a block on the current tip. While it does
// not, leaders wait and nobody times out. Each new height starts as not due.
func (m *Machine) SetDue(now time.Time, due bool) {
	m.now = now
	due = due || m.closing()
	if due == m.at.due {
		return
	}
	waiting := m.waiting()
	m.at.due = due
	if waiting != m.waiting() {
		m.armRound(false)
	}
	m.settle()
}

// waiting reports whether a block or certificate is expected, so that timers run.
func (m *Machine) waiting() bool {
	return m.seat >= 0 && (m.at.due || m.at.round > 0 || m.at.offered != nil || m.at.lock != nil)
}

func (m *Machine) timeout() time.Duration { return m.cfg.Timing.after(m.at.backoff) }

// armRound restarts the round's timers. The collector gives up first, so that
// its proposal for the next round arrives before the others time out.
func (m *Machine) armRound(voted bool) {
	m.at.roundEnds, m.at.collectEnds = time.Time{}, time.Time{}
	if !m.waiting() {
		m.at.helpsAt = time.Time{}
		return
	}
	quarter := m.timeout() / 4
	m.at.roundEnds = m.now.Add(m.timeout())
	collectEnds := m.now.Add(3 * quarter)
	if voted {
		collectEnds = m.now.Add(2 * quarter)
	}
	if m.collector(m.at.round) == m.seat {
		m.at.collectEnds = collectEnds
	}
	if m.at.round == 0 {
		m.at.helpsAt = collectEnds.Add(-quarter)
		if voted {
			m.at.loyalUntil = m.now.Add(quarter)
		}
	}
}

// leaveRound is the view change. Past the silent rounds a node waits for a
// quorum to reach its round, so that an outage cannot drive rounds apart.
func (m *Machine) leaveRound() {
	if m.stalled() && m.scale().QuorumReached(m.claims()) < m.at.round {
		m.at.parked = true
		m.at.roundEnds, m.at.collectEnds = time.Time{}, time.Time{}
		return
	}
	m.enterRound(m.at.round + 1)
}

func (m *Machine) enterRound(round uint32) {
	m.at.round, m.at.parked, m.at.owesVote, m.at.offered = round, false, true, nil
	m.at.backoff++
	if m.stall.outage {
		// The rounds so far failed for lack of members, not for lack of time.
		m.stall.outage, m.at.backoff = false, 0
	}
	m.lag.retry = true
	m.armRound(false)
	if m.stalled() {
		// Locks may differ by now. Voting at once would waste the leader's proposal,
		// round after round if one member's time-out is shorter than the leader's.
		m.at.patienceEnds = m.now.Add(m.timeout() / 4)
		m.guard.Enter(m.epoch.Number(), m.height(), round)
		m.nextPreviousRound()
		m.stall.next, m.out.Stalled = m.now, true
	} else {
		m.at.helpsAt = m.now
	}
}

// noteRound records that a seat has entered a round, and follows those
// among whom one must be honest.
func (m *Machine) noteRound(seat, round uint32) {
	if int(seat) == m.seat || round <= m.at.reached[seat] {
		return
	}
	m.at.reached[seat] = round
	if round > m.at.round {
		if ahead := m.scale().HonestReached(m.claims()); ahead > m.at.round {
			m.enterRound(ahead)
		}
	}
	if m.at.parked {
		m.leaveRound()
	}
}

// claims returns the highest round that each member, this one included, is known to have entered.
func (m *Machine) claims() []quorum.Claim {
	claims := append(make([]quorum.Claim, 0, len(m.at.reached)+1), quorum.Claim{Seat: uint32(m.seat), Round: m.at.round})
	for seat, round := range m.at.reached {
		claims = append(claims, quorum.Claim{Seat: seat, Round: round})
	}
	return claims
}
