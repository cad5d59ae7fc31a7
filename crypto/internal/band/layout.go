// Package band holds the public linear algebra of the DKG: the banded matrix
// E, the dealers of each row, and the weights that combine shares.
//
// The joint secret is a·v for a secret vector a and a public target v, and the
// member at position j holds (a·E)[j]. Positions are seats after the shuffle.
package band

import "github.com/drand/kyber"

// Matrix is a choice of E and v. It is safe for concurrent use, and callers
// must not change the scalars that it returns.
type Matrix interface {
	// Shape says where E may be other than zero, and who deals to each row.
	Shape() Layout
	// Entry returns E[row][position] for a position under the row's band.
	Entry(row, position int) kyber.Scalar
	// Target returns v, with one entry for each row.
	Target() []kyber.Scalar
	// Solve finds how the shares at these rising positions make the secret.
	// It reports false if they do not suffice.
	Solve(positions []int) (Combination, bool)
}

// Combination says that the secret is Scale times the sum of Weights[i] times
// the share at Positions[i].
type Combination struct {
	Positions []int
	Weights   []kyber.Scalar
	Scale     kyber.Scalar
}

// Layout places the bands and the dealers.
type Layout struct {
	// Members is n, the number of columns.
	Members int
	// Rows is n-f, the threshold.
	Rows int
	// Width is the number of columns in a row's band.
	Width int
	// Tolerance is t: a row has 2t+1 dealers and needs t+1 qualified.
	Tolerance int
}

// start returns the first column of a row's band. The bands are spread evenly
// from edge to edge, because bands that pile up at an edge share too few members.
func (l Layout) start(row int) int {
	return row * (l.Members - l.Width) / max(1, l.Rows-1)
}

// Covers reports whether a position lies under a row's band.
func (l Layout) Covers(row, position int) bool {
	offset := position - l.start(row)
	return 0 <= offset && offset < l.Width
}

// DealersPerRow returns 2t+1.
func (l Layout) DealersPerRow() int {
	return 2*l.Tolerance + 1
}

// Run returns the rows that a dealer contributes to, in rising order.
//
// A row's dealers are the positions that end where its band starts, wrapping
// round. They must not sit under the band: a corrupt member could then count
// twice, as a qualified dealer and as a reader of the honest dealers' shares,
// and fewer than n-f members could sign. See docs/threshold-keys.md.
func (l Layout) Run(dealer int) []int {
	var rows []int
	for row := range l.Rows {
		if (l.start(row)-dealer+l.Members)%l.Members < l.DealersPerRow() {
			rows = append(rows, row)
		}
	}
	return rows
}

// CheckingGroup returns the positions under the bands of a run, in rising order.
func (l Layout) CheckingGroup(run []int) []int {
	var positions []int
	next := 0
	for _, row := range run {
		for next = max(next, l.start(row)); next < l.start(row)+l.Width; next++ {
			positions = append(positions, next)
		}
	}
	return positions
}

// Column takes one value for each row of a run. It returns those that bear on
// a position's share, and the entries of E that weigh them.
func Column[Value any](matrix Matrix, position int, run []int, values []Value) ([]kyber.Scalar, []Value) {
	layout := matrix.Shape()
	var entries []kyber.Scalar
	var picked []Value
	for i, row := range run {
		if layout.Covers(row, position) {
			entries = append(entries, matrix.Entry(row, position))
			picked = append(picked, values[i])
		}
	}
	return entries, picked
}

// Blend returns by row the sum of consecutive columns, from first on, each times
// its weight. A row whose band covers none of them gets nil.
func Blend(field kyber.Group, matrix Matrix, first int, weights []kyber.Scalar) []kyber.Scalar {
	layout, term := matrix.Shape(), field.Scalar()
	blend := make([]kyber.Scalar, layout.Rows)
	for row := range blend {
		start := layout.start(row)
		for column := max(first, start); column < min(first+len(weights), start+layout.Width); column++ {
			if blend[row] == nil {
				blend[row] = field.Scalar().Zero()
			}
			blend[row].Add(blend[row], term.Mul(weights[column-first], matrix.Entry(row, column)))
		}
	}
	return blend
}
