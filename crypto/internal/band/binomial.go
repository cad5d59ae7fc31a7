package band

import "github.com/drand/kyber"

// Binomial is the matrix of the weighted DKG. Its positions are shares, of which
// a member may hold several, and every dealer deals to all its rows.
//
// Row i holds the coefficients of z^i (1+z)^f, and v is 1, -1, 1 and so on. Up to
// a factor for each position, this is the exact matrix with the secret at infinity.
// So any n-f shares make the secret, and fewer say nothing of it. Without those
// factors, all the public shares come from additions alone.
type Binomial struct {
	layout Layout
	field  kyber.Group
	band   []kyber.Scalar
	// scale is 1/f!.
	scale kyber.Scalar
}

// NewBinomial returns the matrix for n shares, of which f < n are spare.
func NewBinomial(field kyber.Group, n, f int) *Binomial {
	factorial, inverses := factorials(field, f)
	b := &Binomial{layout: Layout{Members: n, Rows: n - f, Width: f + 1}, field: field, scale: inverses[f]}
	for k := range f + 1 {
		entry := field.Scalar().Mul(factorial[f], inverses[k])
		b.band = append(b.band, entry.Mul(entry, inverses[f-k]))
	}
	return b
}

// Shape implements [Matrix]. What it says of dealers does not apply.
func (b *Binomial) Shape() Layout { return b.layout }

// Entry implements [Matrix].
func (b *Binomial) Entry(row, position int) kyber.Scalar { return b.band[position-row] }

// Target implements [Matrix].
func (b *Binomial) Target() []kyber.Scalar {
	target := make([]kyber.Scalar, b.layout.Rows)
	for row := range target {
		target[row] = alternate(row, b.field.Scalar().One())
	}
	return target
}

// Solve implements [Matrix]. Position j weighs (-1)^j ∏ (k - j), over the f unused
// positions k. Each row takes the f-th difference of that product, which is ±f!.
func (b *Binomial) Solve(positions []int) (Combination, bool) {
	rows := b.layout.Rows
	if len(positions) < rows {
		return Combination{}, false
	}
	used, next := positions[:rows], 0
	var unused []int
	for k := range b.layout.Members {
		if next < rows && used[next] == k {
			next++
		} else {
			unused = append(unused, k)
		}
	}
	weights := make([]kyber.Scalar, rows)
	for i, j := range used {
		weights[i] = alternate(j, b.distances(unused, j))
	}
	return Combination{Positions: used, Weights: weights, Scale: b.scale}, true
}

// distances returns ∏ (k - j), gathering the factors in a word while they fit.
func (b *Binomial) distances(unused []int, j int) kyber.Scalar {
	const full = 1 << 47 // No factor reaches 2^16.
	product, factor, word := b.field.Scalar().One(), b.field.Scalar(), int64(1)
	for _, k := range unused {
		if word *= int64(k - j); word >= full || word <= -full {
			product.Mul(product, factor.SetInt64(word))
			word = 1
		}
	}
	return product.Mul(product, factor.SetInt64(word))
}

// Spread returns a·E for one point in each row, by multiplying by 1+z f times.
func (b *Binomial) Spread(rows []kyber.Point) []kyber.Point {
	spread := make([]kyber.Point, 0, b.layout.Members)
	for _, point := range rows {
		spread = append(spread, b.field.Point().Set(point))
	}
	for len(spread) < b.layout.Members {
		spread = append(spread, b.field.Point().Null())
		for j := len(spread) - 1; j > 0; j-- {
			spread[j].Add(spread[j], spread[j-1])
		}
	}
	return spread
}
