package consensus

import (
	"errors"
	"fmt"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// presentIntervals is how many State intervals a member counts as present after its last one.
	presentIntervals = 3
	// idleIntervals spaces the State messages of a chain that has nothing to do.
	idleIntervals = 60
)

// stallState holds what State messages have told.
type stallState struct {
	reports map[uint32]report
	next    time.Time
	// sent is the time field of the last State sent.
	sent int64
	// quiet counts the intervals in a row without a quorum present.
	quiet  int
	outage bool
}

type report struct {
	*pb.State
	heard time.Time
}

// stalled reports whether the height has used up its silent rounds.
func (m *Machine) stalled() bool {
	return m.seat >= 0 && m.at.round >= silentRounds(len(m.epoch.keys))
}

func (m *Machine) armState() {
	interval := m.cfg.Timing.stateInterval(len(m.epoch.keys))
	switch {
	case m.seat < 0:
		m.stall.next = time.Time{}
	case m.stalled():
		m.stall.next = m.now.Add(interval)
	default:
		m.stall.quiet = 0
		m.stall.next = m.now.Add(idleIntervals*interval + m.cfg.Timing.Pace)
	}
}

func (m *Machine) onStateTimer() {
	if m.stalled() {
		if m.stall.quiet++; m.quorumPresent() {
			m.stall.quiet = 0
		}
		m.stall.outage = m.stall.outage || m.stall.quiet > presentIntervals
		m.out.Stalled = m.out.Stalled || m.stall.quiet%(2*presentIntervals) == presentIntervals
		if v := m.at.lastVote; v != nil && v.Round == m.at.round {
			m.sendVote() // the first may have met a broken link
		}
	}
	if m.seat >= 0 {
		state := m.ownState()
		m.broadcast(stateMessage(state))
		if state.PreviousVote != nil {
			m.count("", state.PreviousVote)
		}
	}
	m.armState()
}

func (m *Machine) quorumPresent() bool {
	s := m.scale()
	present := s.All()
	for _, seat := range m.Absent(m.now) {
		present = present.Minus(s.Of(uint32(seat)))
	}
	return s.IsQuorum(present)
}

// Absent returns the seats not heard from lately. It is empty unless the height is stalled.
func (m *Machine) Absent(now time.Time) []int {
	if !m.stalled() {
		return nil
	}
	since := now.Add(-presentIntervals * m.cfg.Timing.stateInterval(len(m.epoch.keys)))
	var absent []int
	for seat := range m.epoch.keys {
		if seat != m.seat && m.stall.reports[uint32(seat)].heard.Before(since) {
			absent = append(absent, seat)
		}
	}
	return absent
}

func (m *Machine) ownState() *pb.State {
	position := m.position()
	m.stall.sent = max(m.stall.sent+1, m.now.UnixNano())
	s := &pb.State{
		Seat: uint32(m.seat), Position: &position, Round: m.at.round, Blocked: m.blocked(), Time: m.stall.sent,
	}
	s.PreviousVote = m.previousVote()
	s.PreviousRound = m.at.previousRound
	s.Signature = m.sign(m.epoch.StateBytes(s))
	return s
}

func stateMessage(s *pb.State) *pb.Message {
	return &pb.Message{Sum: &pb.Message_State{State: s}}
}

func (m *Machine) onState(from Peer, s *pb.State) error {
	if s.GetPosition() == nil || len(s.Signature) > maxSignatureBytes ||
		s.PreviousVote != nil && checkVoteForm(s.PreviousVote) != nil {
		return errors.New("malformed State message")
	}
	if m.succeeds(*s.Position) {
		m.behind(from, *s.Position)
		m.postpone(from, stateMessage(s))
		return nil
	}
	if m.seat < 0 || int(s.Seat) == m.seat {
		return nil
	}
	if s.Position.Epoch < m.epoch.Number() {
		return nil // its keys are gone; it learns from this committee's blocks and States
	}
	if last, ok := m.stall.reports[s.Seat]; ok && !supersedes(s, last.State) {
		return nil
	}
	if err := m.epoch.checkSignature(s.Seat, m.epoch.StateBytes(s), s.Signature); err != nil {
		return fmt.Errorf("in a State message: %w", err)
	}
	m.stall.reports[s.Seat] = report{s, m.now}
	if *s.Position != m.position() && m.blocks.high != nil {
		m.send(int(s.Seat), certificateMessage(m.blocks.high))
	}
	if s.Position.Height == m.blocks.tip.height() {
		m.followState(s)
	}
	if s.Blocked && *s.Position == m.position() && m.blocks.high != nil {
		m.want(m.blocks.tip, "") // it will be asked to vote for the tip again
	}
	if s.PreviousVote != nil {
		return m.onVote(from, s.PreviousVote, false)
	}
	return nil
}

// supersedes tells a new State from a replay, even if its sender's clock was set back.
func supersedes(s, last *pb.State) bool {
	if order := ComparePositions(*s.Position, *last.Position); order != 0 {
		return order > 0
	}
	return s.Round > last.Round || s.Round == last.Round && s.Time > last.Time
}

// followState moves towards the round of a member at the same height.
func (m *Machine) followState(s *pb.State) {
	entered := m.at.round
	m.noteRound(s.Seat, s.Round)
	// One member's word is enough for a round that time-outs alone could have
	// reached by now (DUR). A liar gains no more than the silent rounds.
	round := min(s.Round, silentRounds(len(m.epoch.keys)))
	elapsed := m.now.Sub(time.Unix(0, m.blocks.tip.Header.Time))
	if round > m.at.round && elapsed >= m.cfg.Timing.Pace+m.cfg.Timing.roundsTake(round) {
		m.enterRound(round)
	}
	if m.at.round == entered && m.stall.outage && m.stalled() && m.quorumPresent() {
		m.leaveRound() // the outage is over: do not sit out the rest of a long time-out
	}
}
