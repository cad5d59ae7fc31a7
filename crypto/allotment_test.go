package crypto

import (
	"encoding/binary"
	"encoding/hex"
	"flag"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

var stakeSeeds = flag.Int("stake-seeds", 6, "seeds for each stake distribution in the property tests")

// byRank returns stakes that fall as 1/rank.
func byRank(n int) []int64 {
	stakes := make([]int64, n)
	for i := range stakes {
		stakes[i] = 1_000_000_000 / int64(i+1)
	}
	return stakes
}

// distributions give the stake of one seat of n.
var distributions = []struct {
	name  string
	stake func(random *rand.Rand, seat, n int64) int64
}{
	{"even", func(*rand.Rand, int64, int64) int64 { return 1000 }},
	{"nearly even", func(r *rand.Rand, _, _ int64) int64 { return 1000 + r.Int64N(3) }},
	{"by rank", func(r *rand.Rand, seat, _ int64) int64 { return 1_000_000/(seat+1) + r.Int64N(100) }},
	{"one giant", func(r *rand.Rand, seat, n int64) int64 { return 1000 + (1-min(seat, 1))*r.Int64N(4000*n) }},
	{"much dust", func(r *rand.Rand, seat, _ int64) int64 { return 1 + r.Int64N(50) + max(0, 3-seat)*r.Int64N(1000) }},
	{"tiny", func(r *rand.Rand, _, _ int64) int64 { return 1 + r.Int64N(4) }},
	{"random", func(r *rand.Rand, _, _ int64) int64 { return 1 + r.Int64N(1_000_000) }},
	{"near the limit", func(r *rand.Rand, seat, n int64) int64 { return math.MaxInt64/n - seat%2*r.Int64N(math.MaxInt64/n) }},
}

// forAllotments runs a check on each distribution, seed and divisor.
func forAllotments(t *testing.T, sizes []int, seeds int, check func(*testing.T, *rand.Rand, *Allotment)) {
	for i, distribution := range distributions {
		t.Run(distribution.name, func(t *testing.T) {
			for seed := range seeds {
				random := rand.New(rand.NewPCG(uint64(seed), uint64(i)))
				for _, n := range sizes {
					stakes := make([]int64, n)
					for rank, seat := range random.Perm(n) {
						stakes[seat] = distribution.stake(random, int64(rank), int64(n))
					}
					check(t, random, allot(t, stakes, 3+seed%2))
				}
			}
		})
	}
}

// moved returns powers after a few transfers and withdrawals, large or small.
func moved(random *rand.Rand, stakes []int64) []int64 {
	powers := slices.Clone(stakes)
	for range 1 + random.IntN(4) {
		from, to := random.IntN(len(powers)), random.IntN(len(powers))
		amount := powers[from] >> random.IntN(6)
		if powers[from] -= amount; random.IntN(4) > 0 || slices.Max(powers) == 0 {
			powers[to] += amount
		}
	}
	return powers
}

func sumOf[Number int | int64](values []Number, set uint) (sum Number) {
	for seat, value := range values {
		if set>>seat&1 == 1 {
			sum += value
		}
	}
	return sum
}

// exceeds reports whether a set holds over parts/divisor of the powers, or with
// orEquals at least that. It shares no arithmetic with the code under test.
func exceeds(powers []int64, set uint, parts, divisor int, orEquals bool) bool {
	held, total := big.NewInt(sumOf(powers, set)), big.NewInt(sumOf(powers, math.MaxUint))
	order := held.Mul(held, big.NewInt(int64(divisor))).Cmp(total.Mul(total, big.NewInt(int64(parts))))
	return order > 0 || orEquals && order == 0
}

func isQuorum(a *Allotment, powers []int64, set uint) bool {
	return exceeds(powers, set, a.divisor-1, a.divisor, false)
}

func mayBeFaulty(a *Allotment, powers []int64, set uint) bool {
	return !exceeds(powers, set, 1, a.divisor, true)
}

// bruteForce tries every set. signersSound is the first condition. dealersSound
// says that the DKG's own fault bound follows from the faulty bound of the powers.
func bruteForce(a *Allotment, powers []int64) (signersSound, dealersSound bool) {
	signersSound, dealersSound = true, true
	for set := range uint(1) << len(powers) {
		shares := sumOf(a.shares, set)
		if shares >= a.Threshold() && !isQuorum(a, powers, set) {
			signersSound = false
		}
		tooMany := a.Even() && shares > len(powers)-a.Threshold() || !a.Even() && isQuorum(a, a.stakes, set)
		if tooMany && mayBeFaulty(a, powers, set) {
			dealersSound = false
		}
	}
	return signersSound, dealersSound
}

func TestHoldsAgreesWithBruteForce(t *testing.T) {
	verdicts := map[bool]int{}
	forAllotments(t, []int{1, 2, 3, 4, 6, 7, 9}, *stakeSeeds, func(t *testing.T, random *rand.Rand, a *Allotment) {
		require.True(t, a.Holds(a.stakes), "%v", a.stakes)
		for powers, trial := a.stakes, 0; trial < 8; powers, trial = moved(random, a.stakes), trial+1 {
			holds := a.Holds(powers)
			signersSound, dealersSound := bruteForce(a, powers)
			// Only the bound on weighted dealers errs, on the safe side.
			cautious := !a.Even() && !a.keepsHonestDealer(powers, sumOf(powers, math.MaxUint))
			require.Equal(t, signersSound && dealersSound && !cautious, holds, "%v to %v", a.stakes, powers)
			require.True(t, a.Even() || cautious || dealersSound, "%v to %v", a.stakes, powers)
			verdicts[holds]++
		}
	})
	require.Greater(t, min(verdicts[true], verdicts[false]), 50**stakeSeeds, "%v", verdicts)
}

func TestHoldsFailsOnceTheDealersMayAllBeFaulty(t *testing.T) {
	a, powers := allot(t, []int64{20, 18, 16, 14, 12, 10}, 3), []int64{1, 1, 1, 1, 1, 1000}
	a.threshold = a.dealt // With every share needed, the first condition always holds.
	signersSound, dealersSound := bruteForce(a, powers)
	require.True(t, signersSound)
	require.False(t, dealersSound)
	require.False(t, a.Holds(powers))
}

func TestLargeAllotmentsKeepTheirBounds(t *testing.T) {
	check := func(t *testing.T, _ *rand.Rand, a *Allotment) {
		require.True(t, a.Holds(a.stakes))
		require.LessOrEqual(t, a.dealt, min(2*len(a.stakes), maxShares))
		require.LessOrEqual(t, slices.Max(a.shares)*signatureBytes, MaxShareBytes)
		require.Positive(t, a.Threshold())
	}
	forAllotments(t, []int{50, 180, 1024}, max(2, *stakeSeeds/3), check)

	// The dust falls just short of a share each, and holds nearly a quarter.
	a := allot(t, append(slices.Repeat([]int64{1000}, 1023), 3_072_000), 4)
	require.Zero(t, a.Shares(0))
	check(t, nil, a)
}

// Allot is part of the protocol, so its results must never change.
func TestAllotmentsByRank(t *testing.T) {
	var record []byte
	for _, want := range []struct{ n, divisor, shares, threshold, largest int }{
		{16, 3, 30, 22, 8},
		{64, 3, 128, 96, 27},
		{100, 3, 200, 151, 39},
		{180, 3, 360, 273, 63},
		{1024, 3, 1536, 1215, 221},
		{100, 4, 194, 162, 33},
		{180, 4, 355, 298, 58},
	} {
		a := allot(t, byRank(want.n), want.divisor)
		require.Equal(t, []int{want.shares, want.threshold, want.largest}, []int{a.dealt, a.Threshold(), a.Shares(0)}, "n=%d", want.n)
		for _, held := range a.shares {
			record = binary.BigEndian.AppendUint16(record, uint16(held))
		}
	}
	digest := Keccak(record)
	require.Equal(t, "b26da2efcddebff2cbb443bb368224c1677ebe902114d28e60fcee91f36032c6", hex.EncodeToString(digest))
}

func TestOrdinaryDelegationsKeepTheKey(t *testing.T) {
	for _, n := range []int{16, 64, 100, 180} {
		for divisor := 3; divisor <= 4; divisor++ {
			random, powers := rand.New(rand.NewPCG(uint64(n), 1)), byRank(n)
			a := allot(t, powers, divisor)
			// Each block delegates or withdraws up to 0.01% of the stake.
			for block := range 1000 {
				seat, most := random.IntN(n), a.total/10_000
				powers[seat] = max(1, powers[seat]+random.Int64N(2*most)-most)
				require.True(t, a.Holds(powers), "n=%d, block %d", n, block)
			}
			// Nor does it matter where 1% goes at once.
			for seat := range n {
				powers = byRank(n)
				powers[0] -= a.total / 100
				powers[seat] += a.total / 100
				require.True(t, a.Holds(powers), "n=%d, seat %d", n, seat)
			}
		}
	}
}

func TestAllotRefusesBadStakes(t *testing.T) {
	for want, stakes := range map[string][]int64{
		"has 0 members":               nil,
		"has 2049 members":            slices.Repeat([]int64{1}, 2049),
		"1025 members with uneven":    byRank(1025),
		"seat 1 has stake 0":          {1, 0},
		"seat 0 has stake -1":         {-1, 5},
		"sum of the stakes overflows": {math.MaxInt64, 1},
	} {
		_, err := Allot(stakes, 3)
		require.ErrorContains(t, err, want)
	}
	_, err := Allot([]int64{1}, 2)
	require.ErrorContains(t, err, "divisor is 2")

	a := allot(t, []int64{5, 4}, 3)
	for _, powers := range [][]int64{nil, {5}, {5, 4, 1}, {0, 0}, {5, -1}, {math.MaxInt64, 1}} {
		require.False(t, a.Holds(powers), "%v", powers)
	}
	require.Zero(t, a.Shares(-1)+a.Shares(2))
}

// FuzzAllot takes a stake and a later power for each seat, of 16 bytes together.
func FuzzAllot(f *testing.F) {
	shortenMinimizing(f)
	var seed []byte
	for _, stake := range unevenStakes {
		seed = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(seed, uint64(stake)), uint64(stake+1))
	}
	f.Add(false, seed)
	f.Fuzz(func(t *testing.T, quarter bool, encoded []byte) {
		var stakes, powers []int64
		for ; len(encoded) >= 16 && len(stakes) < 8; encoded = encoded[16:] {
			stakes = append(stakes, int64(binary.BigEndian.Uint64(encoded)))
			powers = append(powers, int64(binary.BigEndian.Uint64(encoded[8:])))
		}
		a, err := Allot(stakes, map[bool]int{false: 3, true: 4}[quarter])
		if err != nil {
			return
		}
		require.True(t, a.Holds(stakes))
		if a.Holds(powers) {
			signersSound, dealersSound := bruteForce(a, powers)
			require.True(t, signersSound && dealersSound)
		}
	})
}

func BenchmarkAllotment(b *testing.B) {
	for _, n := range []int{180, 1024} {
		stakes := byRank(n)
		b.Run(fmt.Sprintf("allot/n=%d", n), func(b *testing.B) {
			for b.Loop() {
				allot(b, stakes, 3)
			}
		})
		b.Run(fmt.Sprintf("holds/n=%d", n), func(b *testing.B) {
			a := allot(b, stakes, 3)
			for b.Loop() {
				require.True(b, a.Holds(stakes))
			}
		})
	}
}
