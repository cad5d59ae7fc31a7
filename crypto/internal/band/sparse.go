package band

import (
	"github.com/drand/kyber"

	"github.com/linsbft/linsbft/crypto/internal/transcript"
)

// sparse has random entries in a narrow band. Its target is random in every
// row, so shares make the secret only when their columns have full rank, which
// takes at least n-f of them.
type sparse struct {
	layout Layout
	field  kyber.Group
	bands  [][]kyber.Scalar
	target []kyber.Scalar
}

// Sparse returns the narrow matrix that a seed determines. It needs n ≥ 3f+1.
func Sparse(field kyber.Group, n, f int, seed transcript.Transcript) Matrix {
	s := &sparse{layout: sparseLayout(n, f), field: field}
	entries, targets := seed.Label("entry"), seed.Label("target")
	for row := range s.layout.Rows {
		band := make([]kyber.Scalar, s.layout.Width)
		for offset := range band {
			band[offset] = entries.Ints(row, offset).Scalar(field)
		}
		s.bands = append(s.bands, band)
		s.target = append(s.target, targets.Ints(row).Scalar(field))
	}
	return s
}

func (s *sparse) Shape() Layout { return s.layout }

func (s *sparse) Entry(row, position int) kyber.Scalar {
	return s.bands[row][position-s.layout.start(row)]
}

func (s *sparse) Target() []kyber.Scalar { return s.target }

// equation says that one column's weight is value, less later[k] times the
// weight of the column k+1 places to its right.
type equation struct {
	later []kyber.Scalar
	value kyber.Scalar
}

// Solve finds w with E·w = v by Gaussian elimination, which stays inside the band.
func (s *sparse) Solve(positions []int) (Combination, bool) {
	if len(positions) < s.layout.Rows {
		return Combination{}, false
	}
	present := make([]bool, s.layout.Members)
	for _, position := range positions {
		present[position] = true
	}
	pivots := make([]*equation, s.layout.Members)
	for row := range s.layout.Rows {
		if !s.eliminate(row, present, pivots) {
			return Combination{}, false
		}
	}

	combination := Combination{Scale: s.field.Scalar().One()}
	term := s.field.Scalar()
	for column := len(pivots) - 1; column >= 0; column-- {
		pivot := pivots[column]
		if pivot == nil {
			continue // The column is absent or spare, and weighs nothing.
		}
		for k, coefficient := range pivot.later {
			if solved := pivots[column+1+k]; solved != nil {
				pivot.value.Sub(pivot.value, term.Mul(coefficient, solved.value))
			}
		}
		combination.Positions = append(combination.Positions, column)
		combination.Weights = append(combination.Weights, pivot.value)
	}
	return combination, true
}

// eliminate reduces a row by the earlier pivots and makes it the pivot of its
// first free column. It reports false if the row has none.
func (s *sparse) eliminate(row int, present []bool, pivots []*equation) bool {
	band := make([]kyber.Scalar, s.layout.Width)
	for offset, entry := range s.bands[row] {
		band[offset] = entry.Clone()
	}
	value := s.target[row].Clone()
	zero, term := s.field.Scalar().Zero(), s.field.Scalar()
	for offset, leading := range band {
		column, later := s.layout.start(row)+offset, band[offset+1:]
		if !present[column] || leading.Equal(zero) {
			continue
		}
		if pivot := pivots[column]; pivot != nil {
			for k, coefficient := range pivot.later {
				later[k].Sub(later[k], term.Mul(leading, coefficient))
			}
			value.Sub(value, term.Mul(leading, pivot.value))
			continue
		}
		inverse := s.field.Scalar().Inv(leading)
		for _, coefficient := range later {
			coefficient.Mul(coefficient, inverse)
		}
		pivots[column] = &equation{later: later, value: value.Mul(value, inverse)}
		return true
	}
	return false
}
