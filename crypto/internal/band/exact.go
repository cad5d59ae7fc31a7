package band

import "github.com/drand/kyber"

// exact makes ordinary Shamir shares. Position j stands at x = j+1, and row i
// is the polynomial of degree n-f-1 that is zero outside positions i to i+f:
//
//	P(x) = ∏[k < i] (x - x_k) · ∏[k > i+f] (x_k - x)
//
// The points are consecutive, so each value is a ratio of factorials.
type exact struct {
	layout            Layout
	field             kyber.Group
	factorial         []kyber.Scalar
	inverseFactorials []kyber.Scalar
}

// Exact returns the matrix for which any n-f shares make the secret.
// It needs n ≥ 3f+1.
func Exact(field kyber.Group, n, f int) Matrix {
	e := &exact{layout: exactLayout(n, f), field: field}
	e.factorial, e.inverseFactorials = factorials(field, n)
	return e
}

// factorials returns 0! to n!, and their inverses.
func factorials(field kyber.Group, n int) (products, inverses []kyber.Scalar) {
	product := field.Scalar().One()
	for k := range n + 1 {
		products, inverses = append(products, product), append(inverses, field.Scalar().Inv(product))
		product = field.Scalar().Mul(product, field.Scalar().SetInt64(int64(k+1)))
	}
	return products, inverses
}

func (e *exact) Shape() Layout { return e.layout }

func (e *exact) Entry(row, position int) kyber.Scalar {
	last := row + e.layout.Width - 1
	entry := e.ratio(position, position-row)
	return entry.Mul(entry, e.ratio(e.layout.Members-1-position, last-position))
}

// Target evaluates each row at x = 0.
func (e *exact) Target() []kyber.Scalar {
	target := make([]kyber.Scalar, e.layout.Rows)
	for row := range target {
		value := e.ratio(e.layout.Members, row+e.layout.Width)
		target[row] = alternate(row, value.Mul(value, e.factorial[row]))
	}
	return target
}

// Solve interpolates at zero. The Lagrange weight of position j is
//
//	(-1)^j C(n, j+1) · ∏ (k - j) / ∏ (k + 1)
//
// over the f unused positions k. Keeping the common denominator apart leaves
// small integers, which makes the weighted sum of points several times quicker.
func (e *exact) Solve(positions []int) (Combination, bool) {
	n, rows := e.layout.Members, e.layout.Rows
	if len(positions) < rows {
		return Combination{}, false
	}
	used := positions[:rows]
	weights := make([]kyber.Scalar, rows)
	for i, j := range used {
		weight := e.ratio(n, j+1)
		weights[i] = alternate(j, weight.Mul(weight, e.inverseFactorials[n-j-1]))
	}
	denominator, factor := e.integer(1), e.field.Scalar()
	next := 0
	for k := range n {
		if next < rows && used[next] == k {
			next++
			continue
		}
		denominator.Mul(denominator, factor.SetInt64(int64(k+1)))
		for i, j := range used {
			weights[i].Mul(weights[i], factor.SetInt64(int64(k-j)))
		}
	}
	return Combination{Positions: used, Weights: weights, Scale: e.field.Scalar().Inv(denominator)}, true
}

// ratio returns a!/b!.
func (e *exact) ratio(a, b int) kyber.Scalar {
	return e.field.Scalar().Mul(e.factorial[a], e.inverseFactorials[b])
}

func (e *exact) integer(value int) kyber.Scalar {
	return e.field.Scalar().SetInt64(int64(value))
}

// alternate multiplies value, in place, by -1 to a power.
func alternate(power int, value kyber.Scalar) kyber.Scalar {
	if power%2 == 1 {
		return value.Neg(value)
	}
	return value
}
