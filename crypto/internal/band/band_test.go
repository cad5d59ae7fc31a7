package band

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/drand/kyber"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/transcript"
)

var field = curve.BN256().G2()

func matrices(n, f int) []Matrix {
	return []Matrix{Exact(field, n, f), Sparse(field, n, f, transcript.New("seed"))}
}

// members lists the positions in a set held as bits.
func members(set uint) []int {
	var positions []int
	for ; set != 0; set &= set - 1 {
		positions = append(positions, bits.TrailingZeros(set))
	}
	return positions
}

// The figures were computed apart, with floating point and plain binomials.
func TestSizesFollowFromTheBounds(t *testing.T) {
	for _, want := range []struct{ n, f, exactWidth, exactDealers, sparseWidth, sparseDealers int }{
		{5, 1, 2, 3, 2, 3},
		{16, 3, 4, 7, 4, 7},
		{64, 15, 16, 31, 10, 31},
		{256, 63, 64, 127, 8, 119},
		{1024, 255, 256, 473, 9, 229},
		{1024, 341, 342, 683, 8, 423},
	} {
		exact, sparse := exactLayout(want.n, want.f), sparseLayout(want.n, want.f)
		require.Equal(t,
			[]int{want.exactWidth, want.exactDealers, want.sparseWidth, want.sparseDealers},
			[]int{exact.Width, exact.DealersPerRow(), sparse.Width, sparse.DealersPerRow()},
			"n=%d", want.n)
	}
}

func TestEveryRowHasItsDealersAndEveryMemberAShare(t *testing.T) {
	for n := 1; n <= 70; n++ {
		for _, f := range []int{(n - 1) / 4, (n - 1) / 3} {
			for _, layout := range []Layout{exactLayout(n, f), sparseLayout(n, f)} {
				dealers, dealtTo := make([]int, layout.Rows), make([]int, n)
				for dealer := range n {
					run := layout.Run(dealer)
					require.NotEmpty(t, run)
					require.LessOrEqual(t, len(run), layout.DealersPerRow())
					for _, row := range run {
						dealers[row]++
					}
					for _, position := range layout.CheckingGroup(run) {
						dealtTo[position]++
					}
				}
				require.Equal(t, slices.Repeat([]int{layout.DealersPerRow()}, layout.Rows), dealers)
				require.GreaterOrEqual(t, slices.Min(dealtTo), layout.DealersPerRow())
			}
		}
	}
}

// solves reports whether Solve succeeds, and requires E·w = v if it does.
func solves(t *testing.T, matrix Matrix, positions []int) bool {
	combination, ok := matrix.Solve(positions)
	if !ok {
		return false
	}
	require.Subset(t, positions, combination.Positions)
	for row, want := range matrix.Target() {
		sum := field.Scalar().Zero()
		for i, position := range combination.Positions {
			if matrix.Shape().Covers(row, position) {
				sum.Add(sum, field.Scalar().Mul(matrix.Entry(row, position), combination.Weights[i]))
			}
		}
		require.True(t, want.Equal(sum.Mul(sum, combination.Scale)), "row %d from %v", row, positions)
	}
	return true
}

func TestEveryQuorumSolves(t *testing.T) {
	for _, size := range [][2]int{{1, 0}, {3, 0}, {4, 1}, {5, 1}, {10, 3}, {16, 3}} {
		n, f := size[0], size[1]
		for _, matrix := range matrices(n, f) {
			for set := range uint(1) << n {
				if count := bits.OnesCount(set); count >= n-f-1 {
					require.Equal(t, count >= n-f, solves(t, matrix, members(set)), "n=%d, %v", n, members(set))
				}
			}
		}
	}
}

func TestLargeMatricesSolveWithAbsences(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, matrix := range matrices(256, 63) {
		for range 5 {
			present := slices.Sorted(slices.Values(random.Perm(256)[13:]))
			require.True(t, solves(t, matrix, present))
		}
	}
}

func TestSparseBandToleratesFewerAbsences(t *testing.T) {
	matrix, random := Sparse(field, 256, 63, transcript.New("seed")), rand.New(rand.NewPCG(1, 2))
	solved := map[int]int{}
	for _, absent := range []int{25, 51, 63} {
		for range 100 {
			if _, ok := matrix.Solve(slices.Sorted(slices.Values(random.Perm(256)[absent:]))); ok {
				solved[absent]++
			}
		}
	}
	t.Logf("sets of 100 solved, by members absent: %v", solved)
	require.Greater(t, solved[25], 95)
	require.Less(t, solved[63], 5)
}

// span is a basis in echelon form, by the index of each vector's leading one.
type span map[int][]kyber.Scalar

// add reports whether the vector was outside the span.
func (s span) add(vector []kyber.Scalar) bool {
	zero, term := field.Scalar().Zero(), field.Scalar()
	for i := range vector {
		if vector[i].Equal(zero) {
			continue
		}
		basis, reduces := s[i]
		if !reduces {
			inverse := field.Scalar().Inv(vector[i])
			for _, entry := range vector[i:] {
				entry.Mul(entry, inverse)
			}
			s[i] = vector
			return true
		}
		leading := vector[i].Clone()
		for k := i; k < len(vector); k++ {
			vector[k].Sub(vector[k], term.Mul(leading, basis[k]))
		}
	}
	return false
}

// hidden reports whether the secret is independent of what the corrupt members
// get from each honest dealer, together with the signers' final shares.
func hidden(matrix Matrix, runs [][]int, honestDealers, corrupt, signers []int) bool {
	// A form has one coefficient for each row of each honest dealer.
	form := func(coefficient func(dealer, row int) kyber.Scalar) []kyber.Scalar {
		var vector []kyber.Scalar
		for _, dealer := range honestDealers {
			for _, row := range runs[dealer] {
				vector = append(vector, coefficient(dealer, row).Clone())
			}
		}
		return vector
	}
	share := func(position int, from []int) []kyber.Scalar {
		return form(func(dealer, row int) kyber.Scalar {
			if slices.Contains(from, dealer) && matrix.Shape().Covers(row, position) {
				return matrix.Entry(row, position)
			}
			return field.Scalar().Zero()
		})
	}
	known := span{}
	for _, position := range corrupt {
		for _, dealer := range honestDealers {
			known.add(share(position, []int{dealer}))
		}
	}
	for _, position := range signers {
		known.add(share(position, honestDealers))
	}
	target := matrix.Target()
	return known.add(form(func(_, row int) kyber.Scalar { return target[row] }))
}

// thresholdHolds tries every f corrupt members, every set of honest dealers
// that could be shut out, and every set of signers that makes n-f-1 in all.
// Each dealer takes the run of the position so many places before it.
func thresholdHolds(matrix Matrix, shift int) bool {
	layout := matrix.Shape()
	n, f := layout.Members, layout.Members-layout.Rows
	runs := make([][]int, n)
	for dealer := range runs {
		runs[dealer] = layout.Run((dealer - shift + n) % n)
	}
	suffice := func(qualified uint) bool {
		dealers := make([]int, layout.Rows)
		for _, dealer := range members(qualified) {
			for _, row := range runs[dealer] {
				dealers[row]++
			}
		}
		return slices.Min(dealers) > layout.Tolerance
	}
	subsets := func(of uint, keep func(uint) bool) (sets []uint) {
		for set := range of + 1 {
			if set&of == set && keep(set) {
				sets = append(sets, set)
			}
		}
		return sets
	}
	all := uint(1)<<n - 1
	for _, corrupt := range subsets(all, func(set uint) bool { return bits.OnesCount(set) == f }) {
		// More honest dealers only hide more, so the least sets are enough.
		least := func(set uint) bool {
			spare := func(dealer int) bool { return suffice(corrupt | set&^(1<<dealer)) }
			return suffice(corrupt|set) && !slices.ContainsFunc(members(set), spare)
		}
		for _, dealers := range subsets(all&^corrupt, least) {
			for _, signers := range subsets(all&^corrupt, func(set uint) bool { return bits.OnesCount(set) == n-2*f-1 }) {
				if !hidden(matrix, runs, members(dealers), members(corrupt), members(signers)) {
					return false
				}
			}
		}
	}
	return true
}

func TestOneFewerThanAQuorumLearnsNothing(t *testing.T) {
	for _, size := range [][2]int{{3, 0}, {4, 1}, {5, 1}, {6, 1}, {7, 2}} {
		for _, matrix := range matrices(size[0], size[1]) {
			require.True(t, thresholdHolds(matrix, 0), "n=%d", size[0])
		}
	}
}

func TestDealersUnderTheirBandWouldLowerTheThreshold(t *testing.T) {
	require.False(t, thresholdHolds(Exact(field, 5, 1), 1))
	require.False(t, thresholdHolds(Exact(field, 7, 2), 3))
}

func TestBinomialSolvesWithAnyThreshold(t *testing.T) {
	for _, size := range [][2]int{{1, 0}, {2, 1}, {4, 0}, {7, 2}, {9, 4}} {
		n, f := size[0], size[1]
		matrix := NewBinomial(field, n, f)
		for set := range uint(1) << n {
			require.Equal(t, bits.OnesCount(set) >= n-f, solves(t, matrix, members(set)), "n=%d, %v", n, members(set))
		}
	}
	present := slices.Sorted(slices.Values(rand.New(rand.NewPCG(1, 2)).Perm(326)[71:]))
	require.True(t, solves(t, NewBinomial(field, 326, 71), present))
}

func TestSpreadMultipliesByTheMatrix(t *testing.T) {
	matrix, run := NewBinomial(field, 7, 3), []int{0, 1, 2, 3}
	// Equal neighbours make it double a point.
	values := []kyber.Scalar{field.Scalar().One(), field.Scalar().One(), field.Scalar().SetInt64(-1), field.Scalar().SetInt64(9)}
	var rows []kyber.Point
	for _, value := range values {
		rows = append(rows, field.Point().Mul(value, nil))
	}
	spread := matrix.Spread(rows)
	require.Len(t, spread, 7)
	for position, got := range spread {
		entries, picked := Column(matrix, position, run, values)
		require.True(t, got.Equal(field.Point().Mul(curve.Dot(field, entries, picked), nil)), "position %d", position)
	}
	require.True(t, rows[1].Equal(field.Point().Base()), "the rows are left as they were")
}
