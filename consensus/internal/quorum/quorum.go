// Package quorum is the one place that says which members are enough.
package quorum

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"
)

// Powers holds each seat's voting power. It never changes.
type Powers struct {
	each []int64
	// faulty is the most that faulty members hold.
	total, faulty, divisor int64
}

// NewPowers takes over powers of which faulty members hold under one part in divisor.
func NewPowers(each []int64, divisor int) (*Powers, error) {
	if len(each) == 0 {
		return nil, errors.New("nobody has any power")
	}
	p := &Powers{each: each, divisor: int64(divisor)}
	for seat, power := range each {
		if power <= 0 || power > math.MaxInt64-p.total {
			return nil, fmt.Errorf("seat %d has the impossible power %d", seat, power)
		}
		p.total += power
	}
	p.faulty = (p.total - 1) / int64(divisor)
	return p, nil
}

// Each returns the powers by seat. Do not change them.
func (p *Powers) Each() []int64 { return p.each }

// Total returns the sum of the powers.
func (p *Powers) Total() int64 { return p.total }

// Faulty returns the most power that faulty members hold.
func (p *Powers) Faulty() int64 { return p.faulty }

// Needed returns the least power of a quorum.
func (p *Powers) Needed() int64 { return p.total - p.faulty }

// Equal reports whether every seat has the same power in both.
func (p *Powers) Equal(other *Powers) bool { return p == other || slices.Equal(p.each, other.each) }

// Near reports whether under half the gap between the faulty bound and a quorum has changed hands: a sixth
// of the stake, or a quarter. Of two lists near a third, a quorum by one holds an honest member by the other.
func (p *Powers) Near(other *Powers) bool {
	// The shares are compared over a common denominator, which needs 126 bits.
	var moved, here, there big.Int
	ours, theirs := big.NewInt(p.total), big.NewInt(other.total)
	for seat, power := range p.each {
		here.Mul(here.SetInt64(power), theirs)
		there.Mul(there.SetInt64(other.each[seat]), ours)
		if here.Sub(&here, &there).Sign() > 0 {
			moved.Add(&moved, &here)
		}
	}
	ours.Mul(ours, theirs).Mul(ours, big.NewInt(p.divisor-2))
	return moved.Mul(&moved, big.NewInt(2*p.divisor)).Cmp(ours) < 0
}

// Rule weighs the votes at one height. Where the powers change, a quorum is one under
// both the earlier and the current: it must share an honest member with quorums on either side.
type Rule struct{ Earlier, Current *Powers }

// Fixed returns the rule of a height at which the powers do not change.
func Fixed(p *Powers) Rule { return Rule{p, p} }

// Weight is what a set of different seats holds under a [Rule].
type Weight struct {
	Seats            int
	earlier, current int64
}

// Plus returns the weight of two sets that share no seat.
func (w Weight) Plus(o Weight) Weight {
	return Weight{w.Seats + o.Seats, w.earlier + o.earlier, w.current + o.current}
}

// Minus returns the weight of a set without a part of it.
func (w Weight) Minus(o Weight) Weight {
	return Weight{w.Seats - o.Seats, w.earlier - o.earlier, w.current - o.current}
}

// Max returns the least weight that neither exceeds.
func (w Weight) Max(o Weight) Weight {
	return Weight{max(w.Seats, o.Seats), max(w.earlier, o.earlier), max(w.current, o.current)}
}

// Power returns the weight by the current powers.
func (w Weight) Power() int64 { return w.current }

// Of returns the weight of a seat. One outside the committee has none.
func (r Rule) Of(seat uint32) Weight {
	if seat >= uint32(len(r.Current.each)) {
		return Weight{}
	}
	return Weight{1, r.Earlier.each[seat], r.Current.each[seat]}
}

// All returns the weight of the whole committee.
func (r Rule) All() Weight { return Weight{len(r.Current.each), r.Earlier.total, r.Current.total} }

// IsQuorum reports whether a set is a quorum.
func (r Rule) IsQuorum(w Weight) bool {
	return w.earlier >= r.Earlier.Needed() && w.current >= r.Current.Needed()
}

// HasHonest reports whether a set must hold an honest member, and so whether the rest are no quorum.
func (r Rule) HasHonest(w Weight) bool { return !r.IsQuorum(r.All().Minus(w)) }

// Fewest returns, in rising order, a quorum among the seats from which none can be spared, or nil.
func (r Rule) Fewest(seats []uint32) []uint32 {
	seats = slices.Clone(seats)
	// The lightest go first.
	slices.SortFunc(seats, func(a, b uint32) int {
		return cmp.Or(cmp.Compare(r.Of(a).current, r.Of(b).current), cmp.Compare(b, a))
	})
	var w Weight
	for _, seat := range seats {
		w = w.Plus(r.Of(seat))
	}
	if !r.IsQuorum(w) {
		return nil
	}
	var kept []uint32
	for _, seat := range seats {
		if without := w.Minus(r.Of(seat)); r.IsQuorum(without) {
			w = without
		} else {
			kept = append(kept, seat)
		}
	}
	slices.Sort(kept)
	return kept
}

// Claim is a seat's word that it has reached a round.
type Claim struct{ Seat, Round uint32 }

// QuorumReached returns the highest round that a quorum claims, or zero.
func (r Rule) QuorumReached(claims []Claim) uint32 { return r.highest(claims, r.IsQuorum) }

// HonestReached returns the highest round that an honest member must have reached, or zero.
func (r Rule) HonestReached(claims []Claim) uint32 { return r.highest(claims, r.HasHonest) }

func (r Rule) highest(claims []Claim, enough func(Weight) bool) uint32 {
	slices.SortFunc(claims, func(a, b Claim) int { return cmp.Compare(b.Round, a.Round) })
	var w Weight
	for _, c := range claims {
		if w = w.Plus(r.Of(c.Seat)); enough(w) {
			return c.Round
		}
	}
	return 0
}
