package consensus

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// distrustTurns is for how many turns as collector, each about n heights, a seat's
	// shares are left out after a bad one. Finding it costs a pairing for each share.
	distrustTurns = 64
	// graceEvery is how often a chain on listed certificates waits for shares again.
	graceEvery = 16
	// leastHeightTime is the paper's Δt_f, the least time that a height takes.
	leastHeightTime = 10 * time.Microsecond
)

func checkVoteForm(v *pb.Vote) error {
	if v == nil || v.Height == 0 || len(v.BlockHash) != 0 && len(v.BlockHash) != hashBytes ||
		len(v.Signature) > maxSignatureBytes || len(v.Share) > crypto.MaxShareBytes {
		return errors.New("malformed vote")
	}
	return nil
}

// onVote checks the signature unless that has been done for this epoch.
func (m *Machine) onVote(from Peer, v *pb.Vote, checked bool) error {
	if err := checkVoteForm(v); err != nil {
		return err
	}
	if v.Epoch < m.epoch.Number() || v.Height <= m.blocks.final.height() || !m.plausible(v) {
		return nil
	}
	if at := (pb.Position{Epoch: v.Epoch, Height: v.Height - 1, Round: v.CertificateRound}); m.succeeds(at) {
		m.behind(from, at)
	}
	if !m.checkable(v.Epoch, v.Height) {
		m.postpone(from, voteMessage(v))
		return nil
	}
	if m.seat < 0 {
		return nil
	}
	if !m.votes.IsNews(v) {
		return nil
	}
	if !checked {
		if err := m.epoch.checkVoteSignature(v); err != nil {
			return fmt.Errorf("vote for height %d, round %d: %w", v.Height, v.Round, err)
		}
	}
	if len(v.Share) > maxShareBytes*m.epoch.shares.Shares(int(v.Seat)) {
		return fmt.Errorf("seat %d sends more shares than it holds", v.Seat)
	}
	m.helpLaggards(v)
	m.count(from, v)
	return nil
}

// plausible is the paper's DUR filter: it drops a vote from a future round that
// nobody can have reached in the time since the final block.
func (m *Machine) plausible(v *pb.Vote) bool {
	near := m.at.round + 1
	if v.Height != m.height() {
		near = 1
	}
	if v.Height < m.height() || v.Height <= m.height()+1 && v.Round <= near {
		return true
	}
	// Collectors time out in half the time, and time-outs start afresh after an outage.
	rounds := min(max(v.Round, 1)-1, silentRounds(len(m.epoch.keys)))
	left := max(m.now.Sub(time.Unix(0, m.blocks.final.Header.Time)), m.now.Sub(m.blocks.finalAt)) -
		m.cfg.Timing.roundsTake(rounds)/2
	return left >= 0 && v.Height-m.height() <= uint64(left/leastHeightTime)
}

// helpLaggards answers a time-out vote from the previous height with the
// certificate. A collector that itself had to catch up tells everyone, once.
func (m *Machine) helpLaggards(v *pb.Vote) {
	switch high := m.blocks.high; {
	case high == nil || int(v.Seat) == m.seat:
	case v.Round >= silentRounds(len(m.epoch.keys)):
		// State messages do the job there, and a liar could name a round for every collector.
	case v.Height == high.Height && v.Round > high.Round && !m.stalled():
		m.send(int(v.Seat), certificateMessage(high))
	case v.Height == m.height() && m.lag.fetched == high && !m.at.announced && m.collector(v.Round) == m.seat:
		m.at.announced = true
		m.broadcast(certificateMessage(high))
	}
}

// count tallies a verified vote.
func (m *Machine) count(from Peer, v *pb.Vote) {
	if stands := m.votes.Add(v, m.scaleAt(v.Height).Rule); stands != v {
		if stands != nil && len(v.BlockHash) > 0 && !bytes.Equal(stands.BlockHash, v.BlockHash) {
			m.accuse(pb.FaultKind_FAULT_KIND_DOUBLE_VOTE, v.Height, v.Round, v.Seat,
				signed{stands.BlockHash, stands.Signature}, signed{v.BlockHash, v.Signature})
		}
		return
	}
	m.certify(v, from, false)
	if v.Epoch != m.epoch.Number() || v.Height != m.height() {
		return
	}
	m.noteRound(v.Seat, v.Round)
	// Once the round cannot yield a certificate, its collector need not wait.
	round, s := m.votes.Round(v.Height, v.Round), m.scale()
	if v.Round == m.at.round && s.IsQuorum(round.Voters()) &&
		!s.IsQuorum(round.Most().Plus(s.All().Minus(round.Voters()))) && m.collector(v.Round) == m.seat && !m.stalled() {
		m.leaveRound()
	}
}

// certify makes the certificate for the block that v votes for, if it has a
// quorum. Short of good shares it first waits a moment for more, unless told not to.
func (m *Machine) certify(v *pb.Vote, from Peer, now bool) {
	round := m.votes.Round(v.Height, v.Round)
	c := &pb.Certificate{Epoch: v.Epoch, Height: v.Height, Round: v.Round, BlockHash: v.BlockHash}
	if round == nil || !m.succeeds(positionOf(c)) || !m.scaleAt(v.Height).IsQuorum(round.Count(v.BlockHash)) {
		return
	}
	if orphan := m.blocks.orphan; orphan != nil && positionOf(orphan) == positionOf(c) {
		m.behind(from, positionOf(c))
		return
	}
	// Trying again at each vote would let f bad shares cost f searches for them.
	if !now && m.at.spoiled && !m.at.graceEnds.IsZero() && sameRound(m.at.graceFor, v) && round.Voters().Seats < len(m.epoch.keys) {
		return
	}
	votes := round.For(v.BlockHash)
	c.ThresholdSignature = m.combine(c, votes)
	if c.ThresholdSignature == nil {
		if !now && m.sharesMayCome(v.Height, round.Voters().Seats) {
			if m.at.graceEnds.IsZero() {
				m.at.graceEnds, m.at.graceFor = m.now.Add(m.grace()), v
			}
			return
		}
		seats := make([]uint32, len(votes))
		for i, vote := range votes {
			seats[i] = vote.Seat
		}
		for _, seat := range m.scaleAt(v.Height).Fewest(seats) {
			c.Listed = append(c.Listed, &pb.SeatSignature{Seat: seat, Signature: round.Vote(seat).Signature})
		}
	}
	if v.Height == m.height() && m.collects(v) {
		m.blocks.unannounced = c
	}
	m.adopt(c, from)
}

func sameRound(a, b *pb.Vote) bool { return a.Height == b.Height && a.Round == b.Round }

// collects reports whether a vote was meant for this node. Others stay quiet about
// what they certify, or a collector could make all broadcast by passing its votes on.
func (m *Machine) collects(v *pb.Vote) bool {
	if b := m.blocks.get(v.BlockHash); b != nil {
		if parent := m.blocks.get(b.Header.ParentHash); parent != nil {
			return m.draw(parent.Header, v.Round) == m.seat
		}
	}
	return m.collector(v.Round) == m.seat
}

// grace is how long a collector with a quorum waits for shares. An uneven
// committee's key takes more than a quorum even when nobody is faulty.
func (m *Machine) grace() time.Duration {
	if m.epoch.shares.Even() {
		return m.cfg.Timing.Timeout / 30
	}
	return m.cfg.Timing.Timeout / 10
}

func (m *Machine) sharesMayCome(height uint64, voters int) bool {
	lately := len(m.blocks.high.GetThresholdSignature()) > 0 ||
		!m.epoch.shares.Even() && len(m.blocks.tip.Header.ParentCertificate.GetThresholdSignature()) > 0
	return m.thresholdKey(height) != nil && voters < len(m.epoch.keys) &&
		(lately || !m.epoch.thresholdAt(height-1) || height%graceEvery == 0)
}

// combine returns the threshold signature, or nil if the shares do not give one.
func (m *Machine) combine(c *pb.Certificate, votes []*pb.Vote) []byte {
	key := m.thresholdKey(c.Height)
	if key == nil {
		return nil
	}
	shares, held := make([]crypto.Share, 0, len(votes)), 0
	for _, v := range votes {
		if len(v.Share) > 0 && m.keys.distrusted[v.Seat] <= c.Height {
			shares = append(shares, crypto.Share{Seat: int(v.Seat), Signature: v.Share})
			held += m.epoch.shares.Shares(int(v.Seat))
		}
	}
	if held < m.epoch.shares.Threshold() {
		return nil
	}
	signature, bad, err := key.Combine(m.epoch.VoteBytes(c.Height, c.Round, c.BlockHash), shares)
	for _, seat := range bad {
		m.keys.distrusted[uint32(seat)] = c.Height + distrustTurns*uint64(len(m.epoch.keys))
	}
	if err != nil {
		m.at.spoiled = true
		return nil
	}
	return signature
}
