package consensus

import (
	"math"
	"slices"
	"time"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// passOverFor is how long a failed collector stays out of the draw, in block
// time, unless a vote shows earlier that it is back.
const passOverFor = 5 * time.Minute

// openingRound is a round that no height reaches. It draws an epoch's first leader.
const openingRound = math.MaxUint32

// distinctRounds caps the runs of rounds whose collectors all differ, since each costs a draw.
const distinctRounds = 8

// Collector returns the seat that collects a round's votes for parent's children.
// Rounds come in runs that draw no seat twice: time-outs double, so a dead member
// drawn three times in a row would cost seven of them.
func (e *Epoch) Collector(parent *pb.Header, round uint32) int {
	weights := slices.Clone(e.weights)
	for _, p := range e.passedOver(parent) {
		if p.Seat < uint32(len(weights)) {
			weights[p.Seat] = 0
		}
	}
	// At most f are passed over, so a run of n-f rounds always has someone left.
	for earlier := round - round%uint32(min(e.Quorum(), distinctRounds)); earlier < round; earlier++ {
		weights[crypto.Draw(parent.Seed, earlier, weights)] = 0
	}
	return crypto.Draw(parent.Seed, round, weights)
}

// passedOver ignores the opening block's list, which names the old committee's
// seats, and a list so long that it could leave nobody to draw.
func (e *Epoch) passedOver(h *pb.Header) []*pb.PassedOver {
	if h.Epoch != e.Number() || len(h.PassedOver) > e.Faults() {
		return nil
	}
	return h.PassedOver
}

// lineage is what a new block builds on. Only parent is set at an epoch's first height.
type lineage struct {
	grandparent *pb.Header
	parent      *pb.Header
	certificate *pb.Certificate
}

// before returns the round before a round, whose collector leads it.
func (l lineage) before(round uint32) (parent *pb.Header, _ uint32) {
	switch {
	case round > 0:
		return l.parent, round - 1
	case l.certificate == nil:
		return l.parent, openingRound
	default:
		return l.grandparent, l.certificate.Round
	}
}

// leader returns who proposes in a round.
func (e *Epoch) leader(l lineage, round uint32) int { return e.Collector(l.before(round)) }

// recentDraws spares the machine a draw, which takes time in proportion to n, at every event.
type recentDraws [4]draw

type draw struct {
	parent *pb.Header
	round  uint32
	seat   int
}

func (m *Machine) draw(parent *pb.Header, round uint32) int {
	draws := &m.blocks.draws
	for _, d := range draws {
		if d.parent == parent && d.round == round {
			return d.seat
		}
	}
	copy(draws[1:], draws[:])
	draws[0] = draw{parent, round, m.epoch.Collector(parent, round)}
	return draws[0].seat
}

func (m *Machine) collector(round uint32) int { return m.draw(m.blocks.tip.Header, round) }

func (m *Machine) leader(l lineage, round uint32) int { return m.draw(l.before(round)) }

func (l lineage) nextSeed() []byte {
	return crypto.NextSeed(l.parent.Seed, l.certificate.GetThresholdSignature())
}

// nextPassedOver derives a new block's list: the parent's, without those who
// served their time or returned, plus the collectors whose rounds just failed.
func (e *Epoch) nextPassedOver(l lineage, now int64, returns []*pb.SeatSignature) []*pb.PassedOver {
	if l.certificate == nil {
		return nil
	}
	list := slices.DeleteFunc(slices.Clone(e.passedOver(l.parent)), func(p *pb.PassedOver) bool {
		return p.Until <= now || slices.ContainsFunc(returns, func(r *pb.SeatSignature) bool { return r.Seat == p.Seat })
	})
	rounds := l.certificate.Round
	for round := rounds - min(rounds, uint32(e.Faults())); round < rounds; round++ {
		seat := e.Collector(l.grandparent, round)
		if seat == e.Seat(l.parent.Proposer) || seat == e.leader(l, 0) {
			continue // it has shown itself alive since
		}
		list = slices.DeleteFunc(list, func(p *pb.PassedOver) bool { return int(p.Seat) == seat })
		list = append(list, &pb.PassedOver{Seat: uint32(seat), Until: now + int64(passOverFor)})
	}
	return list[max(0, len(list)-e.Faults()):]
}
