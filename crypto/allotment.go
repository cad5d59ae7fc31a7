package crypto

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"
)

const (
	// maxUnevenMembers is the largest committee whose stakes may differ.
	maxUnevenMembers = 1024
	// maxShares keeps a dealing within MaxContributionBytes.
	maxShares = 1536
	// MaxShareBytes bounds what ThresholdKey.SignShare returns: 64 bytes for
	// each share, of which no member holds over half the most that are dealt.
	MaxShareBytes = signatureBytes * maxShares / 2

	signatureBytes = 64
)

// Allotment says how many shares of a threshold key each seat holds, and how
// many sign. It never changes, so it is safe for concurrent use.
type Allotment struct {
	stakes    []int64
	total     int64
	divisor   int
	even      bool
	shares    []int
	dealt     int // the sum of shares
	threshold int
}

// Allot deals shares by stake. The divisor is 3 or 4: of a total T, faulty
// members hold at most (T-1)/divisor, and a quorum at least T less that.
//
// Equal stakes get one share each and a threshold of n-f. Others get up to 2n
// shares in all, with a threshold that stays valid while 1% of the stake moves.
// The result is part of the protocol: every node and verifier must get the same.
func Allot(stakes []int64, divisor int) (*Allotment, error) {
	n := len(stakes)
	switch {
	case divisor != 3 && divisor != 4:
		return nil, fmt.Errorf("divisor is %d, want 3 or 4", divisor)
	case n < 1 || n > maxMembers:
		return nil, fmt.Errorf("committee has %d members, want 1 to %d", n, maxMembers)
	}
	least := slices.Min(stakes)
	if least < 1 {
		return nil, fmt.Errorf("seat %d has stake %d, want at least 1", slices.Index(stakes, least), least)
	}
	total, ok := sumPowers(stakes)
	if !ok {
		return nil, errors.New("the sum of the stakes overflows 63 bits")
	}
	a := &Allotment{stakes: slices.Clone(stakes), total: total, divisor: divisor, even: least == slices.Max(stakes)}
	var spare int
	switch {
	case a.even:
		a.shares, spare = slices.Repeat([]int{1}, n), (n-1)/divisor
	case n > maxUnevenMembers:
		return nil, fmt.Errorf("committee has %d members with uneven stakes, want at most %d", n, maxUnevenMembers)
	default:
		a.shares, spare = apportion(stakes, a.faulty(total)-total/100)
	}
	for _, held := range a.shares {
		a.dealt += held
	}
	a.threshold = a.dealt - spare
	return a, nil
}

// Even reports whether the stakes are equal, so that each seat has one share
// from the banded DKG.
func (a *Allotment) Even() bool { return a.even }

// Shares returns the number of shares that a seat holds: none if it is unknown.
func (a *Allotment) Shares(seat int) int {
	if seat < 0 || seat >= len(a.shares) {
		return 0
	}
	return a.shares[seat]
}

// Threshold returns the number of shares that sign.
func (a *Allotment) Threshold() int { return a.threshold }

// Holds reports whether a threshold signature stands for a quorum when the same
// seats have these powers, of which some may be zero. It does if
//
//  1. every set of members with enough shares to sign holds a quorum, and
//  2. no set within the faulty bound can have learnt more than its own shares.
func (a *Allotment) Holds(powers []int64) bool {
	total, ok := sumPowers(powers)
	if !ok || total == 0 || len(powers) != len(a.shares) {
		return false
	}
	faulty, spare := a.faulty(total), a.dealt-a.threshold
	if slices.Max(heaviestAbsent(a.shares, powers, spare)) > faulty {
		return false
	}
	if !a.even {
		return a.keepsHonestDealer(powers, total)
	}
	// The banded DKG keeps its secret from f seats, so no f+1 may be faulty.
	lightest, _ := sumPowers(slices.Sorted(slices.Values(powers))[:spare+1])
	return lightest > faulty
}

// keepsHonestDealer reports whether every quorum of the allotted stakes, and so
// the qualified dealers, must be over the faulty bound by these powers.
//
// With d the divisor, such a quorum had over (d-1)/d of the whole. It keeps over
// 1/d if the fractions that members have lost add up to (d-2)/d at most.
func (a *Allotment) keepsHonestDealer(powers []int64, total int64) bool {
	// Fractions are over the product of the two totals.
	then, now := big.NewInt(a.total), big.NewInt(total)
	var lost, before, after, factor big.Int
	for seat, power := range powers {
		before.Mul(factor.SetInt64(a.stakes[seat]), now)
		after.Mul(factor.SetInt64(power), then)
		if before.Cmp(&after) > 0 {
			lost.Add(&lost, before.Sub(&before, &after))
		}
	}
	allowed := new(big.Int).Mul(then, now)
	allowed.Mul(allowed, big.NewInt(int64(a.divisor-2)))
	return lost.Mul(&lost, big.NewInt(int64(a.divisor))).Cmp(allowed) <= 0
}

// faulty returns the most of a total that faulty members hold.
func (a *Allotment) faulty(total int64) int64 {
	return (total - 1) / int64(a.divisor)
}

// quorum returns the least quorum of the allotted stakes.
func (a *Allotment) quorum() int64 { return a.total - a.faulty(a.total) }

// sumPowers reports false if a power is negative or the sum overflows.
func sumPowers(powers []int64) (total int64, ok bool) {
	for _, power := range powers {
		if power < 0 || power > math.MaxInt64-total {
			return 0, false
		}
		total += power
	}
	return total, true
}
