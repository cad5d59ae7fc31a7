package crypto

import (
	"fmt"

	"github.com/linsbft/linsbft/crypto/internal/band"
	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/transcript"
)

// committee is what a configuration fixes before any message is sent. Callers
// know members by seat; the matrix knows them by position, after the shuffle.
type committee struct {
	curve  *curve.Curve
	matrix band.Matrix
	// context binds proofs and ciphers to the configuration.
	context   transcript.Transcript
	seats     []int // by position
	positions []int // by seat
}

func newCommittee(config DKGConfig) (*committee, error) {
	suite, err := config.Curve.suite()
	if err != nil {
		return nil, err
	}
	c := &committee{
		curve: suite,
		context: transcript.New("linsbft/dkg/v1").
			Bytes([]byte(config.Curve), []byte(config.Band), config.Context, config.Seed).
			Ints(config.N, config.F),
		seats:     sequence(config.N),
		positions: make([]int, config.N),
	}
	switch config.Band {
	case Exact:
		c.matrix = band.Exact(suite.G2(), config.N, config.F)
	case Sparse:
		c.matrix = band.Sparse(suite.G2(), config.N, config.F, c.context.Label("matrix"))
	default:
		return nil, fmt.Errorf("unknown band %q: want %q or %q", config.Band, Exact, Sparse)
	}

	// Fisher and Yates's shuffle.
	shuffle := c.context.Label("shuffle")
	for last := config.N - 1; last >= 0; last-- {
		hash := shuffle.Ints(last)
		pick := uniform(hash[:], uint64(last+1))
		c.seats[last], c.seats[pick] = c.seats[pick], c.seats[last]
		c.positions[c.seats[last]] = last
	}
	return c, nil
}

func (c *committee) hasSeat(seat int) bool {
	return 0 <= seat && seat < len(c.seats)
}

// sequence returns the numbers below count, in order.
func sequence(count int) []int {
	numbers := make([]int, count)
	for i := range numbers {
		numbers[i] = i
	}
	return numbers
}
