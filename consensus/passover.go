package consensus

import (
	"math/bits"
	"slices"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// passOverFor is how long a member stays out of the draw, in block time, unless it returns.
	passOverFor = 5 * time.Minute
	// suspendFor is how long a suspect cannot return. Else it would vote, and spoil its next turn too.
	suspendFor = time.Minute
	// leastSuspension holds for a large member who spoils only the turns that a small one collects.
	leastSuspension = 15 * time.Second
)

// passedOver ignores the opening block's list, which names the old committee's
// seats, and a list that could leave nobody to draw.
func (e *Epoch) passedOver(h *pb.Header) []*pb.PassedOver {
	if h.Epoch != e.Number() || !e.mayPassOver(h.PassedOver) {
		return nil
	}
	return h.PassedOver
}

// mayPassOver allows for every faulty member, and for as many honest ones under suspicion.
func (e *Epoch) mayPassOver(list []*pb.PassedOver) bool {
	room := 2 * e.opening.Faulty()
	for _, p := range list {
		if p.Seat >= uint32(len(e.keys)) {
			return false
		}
		if room -= e.opening.Each()[p.Seat]; room < 0 {
			return false
		}
	}
	return true
}

// nextPassedOver derives a new block's list: the parent's, without those who served
// their time or returned, and with those who may have spoilt a round. Nobody can tell
// whether the leader of round 0 or its collector did, so both are suspects.
func (e *Epoch) nextPassedOver(l lineage, round uint32, now int64, returns []*pb.SeatSignature) []*pb.PassedOver {
	if l.certificate == nil {
		return nil
	}
	list := slices.DeleteFunc(slices.Clone(e.passedOver(l.parent)), func(p *pb.PassedOver) bool {
		return p.Until <= now || slices.ContainsFunc(returns, func(r *pb.SeatSignature) bool { return r.Seat == p.Seat })
	})
	rounds := l.certificate.Round
	if rounds > silentRounds(len(e.keys)) {
		// Anyone who claims to be blocked can have the parent certified again there, so that shows no failure.
		rounds = min(rounds, l.parent.Round)
	}
	if round > 0 {
		list = e.suspect(list, now, e.Collector(l.grandparent, rounds), e.leader(l, 1))
	}
	if rounds == 0 {
		return list
	}
	// A parent of a later round has listed the suspects of its height itself.
	if l.parent.Round == 0 {
		list = e.suspect(list, now, e.Seat(l.parent.Proposer), e.Collector(l.grandparent, 0))
	}
	// Later collectors may just be dead. They push nobody out, and return with their next vote.
	for failed := range min(rounds, distinctRounds) {
		seat := e.Collector(l.grandparent, failed)
		longer := append(slices.Clip(list), &pb.PassedOver{Seat: uint32(seat), Until: now + int64(passOverFor)})
		if !slices.ContainsFunc(list, seatIs(seat)) && seat != e.leader(l, 0) && e.mayBeFaulty(seat) && e.mayPassOver(longer) {
			list = longer
		}
	}
	return list
}

// suspect lists two members, and pushes out the oldest entries if it must. The more often drawn
// of the two is suspended for less, so that a small member gains little by taking a large one with it.
func (e *Epoch) suspect(list []*pb.PassedOver, now int64, leader, collector int) []*pb.PassedOver {
	if leader < 0 {
		return list
	}
	for _, seat := range []int{leader, collector} {
		if !e.mayBeFaulty(seat) || !e.mayPassOver([]*pb.PassedOver{{Seat: uint32(seat)}}) {
			continue
		}
		high, low := bits.Mul64(uint64(suspendFor), min(e.weights[leader], e.weights[collector]))
		term, _ := bits.Div64(high, low, e.weights[seat])
		list = append(slices.DeleteFunc(list, seatIs(seat)),
			&pb.PassedOver{Seat: uint32(seat), Until: now + int64(passOverFor), Earliest: now + max(int64(term), int64(leastSuspension))})
	}
	for !e.mayPassOver(list) {
		list = list[1:]
	}
	return list
}

// mayBeFaulty is false for a member with over half the stake, who is above the faulty bound by all powers that the epoch admits.
func (e *Epoch) mayBeFaulty(seat int) bool { return e.opening.Each()[seat] <= e.opening.Total()/2 }

func seatIs(seat int) func(*pb.PassedOver) bool {
	return func(p *pb.PassedOver) bool { return int(p.Seat) == seat }
}
