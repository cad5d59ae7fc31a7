package sim

import (
	"slices"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Stake is a way to spread stake over a committee.
type Stake int

const (
	// NoStake counts seats, in version 1 unless the chain upgrades.
	NoStake Stake = iota
	// Equal gives every member the same.
	Equal
	// ByRank falls as 1/rank, as on live chains.
	ByRank
	// Lopsided is random, but the [Config.Weak] validators hold all that faulty ones may.
	Lopsided
	// Capped is random, but any one member may be faulty.
	Capped
)

// rules returns those of the chain's epochs in version 2.
func (w *World) rules() *pb.Rules {
	return &pb.Rules{
		Version: consensus.LatestVersion, BySeats: w.Stake == NoStake, EvenLeaders: !w.ByStake, ListedOnly: w.ListedOnly,
	}
}

// divisor is d, where faulty members hold under one part in d.
func (w *World) divisor() int64 {
	if w.FaultModel == consensus.Changing {
		return 4
	}
	return 3
}

// committee moves along the validators by the number of spares in each epoch.
func (w *World) committee(epoch uint64) []*pb.Member {
	members := make([]*pb.Member, w.Seats)
	for seat := range members {
		member := *w.validators[(seat+int(epoch-1)*w.Spares)%len(w.validators)].member
		members[seat] = &member
	}
	for seat, power := range w.drawPowers(members) {
		members[seat].Power = power
	}
	return members
}

func (w *World) drawPowers(members []*pb.Member) []int64 {
	const unit = 1_000_000
	powers := make([]int64, len(members))
	for seat, member := range members {
		switch validator := int64(validatorOf(member.Address)); w.Stake {
		case NoStake:
			powers[seat] = 1 + validator%3
		case Equal:
			powers[seat] = unit
		case ByRank:
			powers[seat] = unit / (1 + validator)
		case Lopsided:
			powers[seat] = 1 + w.Rand.Int64N(unit>>(4*w.Rand.IntN(3)))
		case Capped:
			powers[seat] = unit + w.Rand.Int64N(max(1, unit*int64(len(members)-1)/(w.divisor()-1)-unit))
		}
	}
	if w.Stake == Lopsided {
		w.fillFaultyBound(members, powers)
	}
	return powers
}

// fillFaultyBound scales the weak members' powers to just under the faulty bound.
func (w *World) fillFaultyBound(members []*pb.Member, powers []int64) {
	const scale = 64 // leaves room for a unit for each weak member
	var weak, rest, weakSeats int64
	for seat, member := range members {
		if validatorOf(member.Address) < w.Weak {
			weak, weakSeats = weak+powers[seat], weakSeats+1
		} else {
			powers[seat] *= scale
			rest += powers[seat]
		}
	}
	room := (rest-1)/(w.divisor()-1) - weakSeats
	for seat, member := range members {
		if validatorOf(member.Address) < w.Weak {
			powers[seat] = 1 + room*powers[seat]/weak
		}
	}
}

// swing returns changes to freshly drawn powers, pulled towards the committee's until the epoch admits them.
func (w *World) swing(s consensus.Status) []*pb.PowerChange {
	if !w.Swings || s.Epoch.Rules().BySeats {
		return nil
	}
	members := s.Epoch.Committee()
	from := make([]int64, len(members))
	for seat := range from {
		from[seat] = s.Quorum.Power(seat)
	}
	to := w.drawPowers(members)
	if w.Stake == Equal || w.Stake == ByRank {
		to[w.Rand.IntN(len(to))] += 1 + w.Rand.Int64N(1000) // a delegation
	}
	for admitted, _ := s.Epoch.Admits(to); !admitted; admitted, _ = s.Epoch.Admits(to) {
		for seat, member := range members {
			to[seat] += member.Power
		}
	}
	return consensus.PowerChanges(withChanges(from, s.Tip.PowerChanges), to)
}

func withChanges(powers []int64, changes []*pb.PowerChange) []int64 {
	powers = slices.Clone(powers)
	for _, c := range changes {
		powers[c.Seat] = c.Power
	}
	return powers
}
