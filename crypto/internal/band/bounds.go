package band

import (
	"math/big"
	"sort"
)

// Every node must derive the same sizes, so the bounds use integers only.
const (
	// corruptOdds is one over the accepted chance that the shuffle puts too
	// many corrupt members together.
	corruptOdds = 1_000_000_000_000_000_000
	// absentOdds is one over the chance that a member's share is missing.
	absentOdds = 20
	// unsolvableOdds is one over the accepted chance that the remaining
	// shares do not combine on the sparse band.
	unsolvableOdds = 1_000_000
)

// exactLayout bounds the corrupt members among a row's dealers and its band
// together, wherever they start, which is what an exact threshold needs.
func exactLayout(n, f int) Layout {
	return Layout{Members: n, Rows: n - f, Width: f + 1, Tolerance: tolerance(n, f, n, f)}
}

// sparseLayout bounds the corrupt members among each row's dealers, and takes
// the narrowest band that meets the bound on combining.
func sparseLayout(n, f int) Layout {
	layout := Layout{Members: n, Rows: n - f, Width: 1, Tolerance: tolerance(n, f, n-f, 0)}
	for layout.Width <= f && !combinesReliably(layout) {
		layout.Width++
	}
	return layout
}

// tolerance returns the least t, at most f, for which it is unlikely that any
// of so many stretches of 2t+1+extra positions holds more than t corrupt members.
func tolerance(n, f, stretches, extra int) int {
	return sort.Search(f, func(t int) bool {
		length := 2*t + 1 + extra
		// The hypergeometric tail: exactly c corrupt members fall in the
		// stretch in C(length, c) C(n-length, f-c) of C(n, f) placements.
		failures, ways := new(big.Int), new(big.Int)
		lowest := max(t+1, f-(n-length))
		ways.Mul(binomial(length, lowest), binomial(n-length, f-lowest))
		for c := lowest; c <= min(f, length); c++ {
			failures.Add(failures, ways)
			ways.Mul(ways, big.NewInt(int64(length-c)*int64(f-c)))
			ways.Quo(ways, big.NewInt(int64(c+1)*int64(n-length-f+c+1)))
		}
		failures.Mul(failures, big.NewInt(int64(stretches)))
		return failures.Mul(failures, big.NewInt(corruptOdds)).Cmp(binomial(n, f)) < 0
	})
}

func binomial(n, k int) *big.Int {
	return new(big.Int).Binomial(int64(n), int64(k))
}

// combinesReliably reports whether the shares present are likely to suffice.
// With random entries they do when each row can be given a present column of
// its own, and handing out columns from left to right finds such a matching if
// there is one.
func combinesReliably(l Layout) bool {
	// outcomes[r] weighs the absences so far that leave r rows matched.
	outcomes := make([]big.Int, l.Rows+1)
	outcomes[0].SetInt64(1)
	present, presentOdds := new(big.Int), big.NewInt(absentOdds-1)
	for column := range l.Members {
		outcomes[l.Rows].Mul(&outcomes[l.Rows], big.NewInt(absentOdds))
		for row := l.Rows - 1; row >= 0; row-- {
			present.Mul(&outcomes[row], presentOdds)
			switch {
			case l.Covers(row, column):
				outcomes[row+1].Add(&outcomes[row+1], present)
			case column < l.start(row):
				outcomes[row].Add(&outcomes[row], present)
			default: // The row's band has passed, so these outcomes have failed.
				outcomes[row].SetInt64(0)
			}
		}
	}
	all := new(big.Int).Exp(big.NewInt(absentOdds), big.NewInt(int64(l.Members)), nil)
	failures := new(big.Int).Sub(all, &outcomes[l.Rows])
	return failures.Mul(failures, big.NewInt(unsolvableOdds)).Cmp(all) < 0
}
