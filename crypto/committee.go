package crypto

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/linsbft/linsbft/crypto/internal/band"
	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/transcript"
)

// committee is what a configuration fixes before any message is sent. Callers
// know members by seat, and the DKG by position, after the shuffle. Each share
// is a column of the matrix, and a member's columns are consecutive.
type committee struct {
	curve  *curve.Curve
	matrix band.Matrix
	// allotment and binomial, which is the matrix, are nil unless the DKG is weighted.
	allotment *Allotment
	binomial  *band.Binomial
	// context binds proofs and ciphers to the configuration.
	context   transcript.Transcript
	seats     []int // by position
	positions []int // by seat
	// firstColumn is by position, and ends with the number of columns.
	firstColumn []int
}

func newCommittee(config DKGConfig) (*committee, error) {
	suite, err := config.Curve.suite()
	if err != nil {
		return nil, err
	}
	if config.weighted() {
		return newWeightedCommittee(suite, config), nil
	}
	c := &committee{
		curve: suite,
		context: transcript.New("linsbft/dkg/v1").
			Bytes([]byte(config.Curve), []byte(config.Band), config.Context, config.Seed).
			Ints(config.N, config.F),
		firstColumn: sequence(config.N + 1),
	}
	switch config.Band {
	case Exact:
		c.matrix = band.Exact(suite.G2(), config.N, config.F)
	case Sparse:
		c.matrix = band.Sparse(suite.G2(), config.N, config.F, c.context.Label("matrix"))
	default:
		return nil, fmt.Errorf("unknown band %q: want %q or %q", config.Band, Exact, Sparse)
	}
	c.place(c.shuffle(config.N))
	return c, nil
}

// newWeightedCommittee puts the heaviest members first. The shuffle breaks ties.
func newWeightedCommittee(suite *curve.Curve, config DKGConfig) *committee {
	allotment := config.Allotment
	var stakes []byte
	for _, stake := range allotment.stakes {
		stakes = binary.BigEndian.AppendUint64(stakes, uint64(stake))
	}
	matrix := band.NewBinomial(suite.G2(), allotment.dealt, allotment.dealt-allotment.threshold)
	c := &committee{
		curve: suite, matrix: matrix, binomial: matrix, allotment: allotment,
		context: transcript.New("linsbft/dkg/v2").
			Bytes([]byte(config.Curve), config.Context, config.Seed, stakes).
			Ints(allotment.divisor, allotment.threshold).Ints(allotment.shares...),
		firstColumn: make([]int, config.N+1),
	}
	seats := c.shuffle(config.N)
	slices.SortStableFunc(seats, func(a, b int) int { return cmp.Compare(allotment.stakes[b], allotment.stakes[a]) })
	c.place(seats)
	for position, seat := range seats {
		c.firstColumn[position+1] = c.firstColumn[position] + allotment.shares[seat]
	}
	return c
}

// shuffle orders n seats by Fisher and Yates's method.
func (c *committee) shuffle(n int) []int {
	seats, shuffle := sequence(n), c.context.Label("shuffle")
	for last := n - 1; last >= 0; last-- {
		hash := shuffle.Ints(last)
		pick := uniform(hash[:], uint64(last+1))
		seats[last], seats[pick] = seats[pick], seats[last]
	}
	return seats
}

func (c *committee) place(seats []int) {
	c.seats, c.positions = seats, make([]int, len(seats))
	for position, seat := range seats {
		c.positions[seat] = position
	}
}

func (c *committee) weighted() bool { return c.allotment != nil }

func (c *committee) hasSeat(seat int) bool {
	return 0 <= seat && seat < len(c.seats)
}

// stake is for a weighted committee only.
func (c *committee) stake(position int) int64 { return c.allotment.stakes[c.seats[position]] }

// held returns the number of shares that a position holds.
func (c *committee) held(position int) int {
	return c.firstColumn[position+1] - c.firstColumn[position]
}

// canSign reports whether the chosen positions hold the threshold of shares.
func (c *committee) canSign(chosen func(position int) bool) bool {
	shares := 0
	for position := range c.seats {
		if chosen(position) {
			shares += c.held(position)
		}
	}
	return shares >= c.matrix.Shape().Rows
}

// run returns the rows that a dealer adds to, in rising order.
func (c *committee) run(dealer int) []int {
	if c.weighted() {
		return sequence(c.matrix.Shape().Rows)
	}
	return c.matrix.Shape().Run(dealer)
}

// checkingGroup returns the positions whose shares a run bears on, in rising order.
func (c *committee) checkingGroup(run []int) []int {
	if c.weighted() {
		return slices.DeleteFunc(sequence(len(c.seats)), func(position int) bool { return c.held(position) == 0 })
	}
	return c.matrix.Shape().CheckingGroup(run)
}

// sequence returns the numbers below count, in order.
func sequence(count int) []int {
	numbers := make([]int, count)
	for i := range numbers {
		numbers[i] = i
	}
	return numbers
}
