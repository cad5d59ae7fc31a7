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

// Collector returns the seat that collects a round's votes for parent's children.
func (e *Epoch) Collector(parent *pb.Header, round uint32) int {
	weights := e.weights
	if passed := e.passedOver(parent); len(passed) > 0 {
		weights = slices.Clone(weights)
		for _, p := range passed {
			if int(p.Seat) < len(weights) {
				weights[p.Seat] = 0
			}
		}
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

// leader returns who proposes in a round: the collector of the round before.
func (e *Epoch) leader(l lineage, round uint32) int {
	switch {
	case round > 0:
		return e.Collector(l.parent, round-1)
	case l.certificate == nil:
		return e.Collector(l.parent, openingRound)
	default:
		return e.Collector(l.grandparent, l.certificate.Round)
	}
}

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
