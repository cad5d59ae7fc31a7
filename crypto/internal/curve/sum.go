package curve

import (
	"math/big"
	"math/bits"

	"github.com/drand/kyber"
	"github.com/drand/kyber/group/mod"
)

// WeightedSum returns the sum of weights[i] times points[i], in G1 or G2, by
// Pippenger's bucket method. Its time depends on the weights: small ones,
// positive or negative, are cheap.
func WeightedSum(group kyber.Group, weights []kyber.Scalar, points []kyber.Point) kyber.Point {
	magnitudes := make([]*big.Int, len(weights))
	signed := make([]kyber.Point, len(weights))
	length := 0
	for i, weight := range weights {
		value := weight.(*mod.Int)
		magnitudes[i], signed[i] = &value.V, points[i]
		if negated := new(big.Int).Sub(value.M, &value.V); negated.Cmp(&value.V) < 0 {
			magnitudes[i], signed[i] = negated, group.Point().Neg(points[i])
		}
		length = max(length, magnitudes[i].BitLen())
	}

	window := max(1, bits.Len(uint(len(weights)))-2)
	buckets := make([]kyber.Point, 1<<window)
	for digit := range buckets {
		buckets[digit] = group.Point().Null()
	}
	sum, running := group.Point().Null(), group.Point()
	for low := length / window * window; low >= 0; low -= window {
		for range window {
			sum.Add(sum, sum)
		}
		for i, magnitude := range magnitudes {
			if digit := digitAt(magnitude, low, window); digit != 0 {
				buckets[digit].Add(buckets[digit], signed[i])
			}
		}
		// The running total adds each bucket as many times as its digit.
		running.Null()
		for digit := len(buckets) - 1; digit > 0; digit-- {
			sum.Add(sum, running.Add(running, buckets[digit]))
			buckets[digit].Null()
		}
	}
	return sum
}

func digitAt(value *big.Int, low, width int) uint {
	var digit uint
	for offset := range width {
		digit |= value.Bit(low+offset) << offset
	}
	return digit
}

// Dot returns the sum of a[i] times b[i].
func Dot(group kyber.Group, a, b []kyber.Scalar) kyber.Scalar {
	sum, term := group.Scalar().Zero(), group.Scalar()
	for i := range a {
		sum.Add(sum, term.Mul(a[i], b[i]))
	}
	return sum
}
