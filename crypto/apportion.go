package crypto

import (
	"math/bits"
	"slices"
)

// apportionSteps is the number of steps in which the totals tried go from n to 2n.
const apportionSteps = 8

// apportion returns each seat's shares, and how many of them are spare: members
// that hold no more than that many have at most the bearable stake.
//
// Rounding favours some totals, so it tries several and takes the first with
// the greatest fraction spare.
func apportion(stakes []int64, bearable int64) (shares []int, spare int) {
	n, dealt, chosen := len(stakes), 0, 0
	trial := make([]int, n)
	for step := range apportionSteps + 1 {
		for ; dealt < min(n+n*step/apportionSteps, maxShares); dealt++ {
			trial[nextHolder(stakes, trial)]++
		}
		if found, ok := spareShares(trial, stakes, dealt, bearable); ok && (shares == nil || found*chosen > spare*dealt) {
			shares, spare, chosen = slices.Clone(trial), found, dealt
		}
	}
	if shares == nil {
		// Only maxShares can leave so much stake without shares. It is still
		// under a quarter, so the holders are a quorum, with less margin.
		shares = trial
	}
	// Nobody signs without a member that holds more than the spare shares.
	// Further shares would change nothing but the size of its votes.
	for seat := range shares {
		shares[seat] = min(shares[seat], spare+1)
	}
	return shares, spare
}

// nextHolder returns the first seat with the greatest stake/(2·shares+1). This
// is Sainte-Laguë's method, which rounds each seat's due to the nearest share.
func nextHolder(stakes []int64, shares []int) int {
	best := 0
	for seat, stake := range stakes {
		high, low := bits.Mul64(uint64(stake), uint64(2*shares[best]+1))
		bestHigh, bestLow := bits.Mul64(uint64(stakes[best]), uint64(2*shares[seat]+1))
		if high > bestHigh || high == bestHigh && low > bestLow {
			best = seat
		}
	}
	return best
}

// spareShares returns the most shares that can be missing while the absent stake
// is sure to be bearable. It reports false if the members with none exceed that.
func spareShares(shares []int, stakes []int64, dealt int, bearable int64) (spare int, ok bool) {
	for missing, stake := range heaviestAbsent(shares, stakes, dealt/2) {
		if stake > bearable {
			break
		}
		if stake >= 0 {
			spare, ok = missing, true
		}
	}
	return spare, ok
}

// heaviestAbsent solves a knapsack. For each number of shares up to a limit, it
// returns the most power of any set that holds exactly so many, or -1 if none does.
func heaviestAbsent(shares []int, powers []int64, limit int) []int64 {
	heaviest := slices.Repeat([]int64{-1}, limit+1)
	heaviest[0] = 0
	for seat, held := range shares {
		for missing := limit; missing >= held; missing-- {
			if others := heaviest[missing-held]; others >= 0 {
				heaviest[missing] = max(heaviest[missing], others+powers[seat])
			}
		}
	}
	return heaviest
}
