package curve

import (
	"math/big"
	"testing"

	"github.com/drand/kyber"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/transcript"
)

func TestWeightedSumMatchesPlainMultiplication(t *testing.T) {
	for _, c := range []*Curve{BN256(), BN254()} {
		for _, group := range []kyber.Group{c.G1(), c.G2()} {
			var weights []kyber.Scalar
			var points []kyber.Point
			want := group.Point().Null()
			for i := range 40 {
				if i < 6 || i%11 == 0 {
					require.True(t, want.Equal(WeightedSum(group, weights, points)), "%d points", i)
				}
				// Small, zero and repeated values meet the special cases of addition.
				weight := group.Scalar().SetInt64(int64(i%7 - 3))
				if i%3 == 2 {
					weight = transcript.New("weight").Ints(i).Scalar(group)
				}
				point := group.Point().Mul(group.Scalar().SetInt64(int64(i%5-1)), nil)
				weights, points = append(weights, weight), append(points, point)
				want = group.Point().Add(want, group.Point().Mul(weight, point))
			}
		}
	}
}

// twistPointOutsideG2 solves y² = x³ + 3/(i+3) over bn256's quadratic field.
func twistPointOutsideG2(t *testing.T) []byte {
	p, _ := new(big.Int).SetString("65000549695646603732796438742359905742825358107623003571877145026864184071783", 10)
	div := func(a, b *big.Int) *big.Int {
		quotient := new(big.Int).Mul(a, new(big.Int).ModInverse(b, p))
		return quotient.Mod(quotient, p)
	}
	for x := int64(1); x < 100; x++ {
		// For a real x the right side is re + im·i, as 3/(i+3) = (9 - 3i)/10.
		re, im := div(big.NewInt(10*x*x*x+9), big.NewInt(10)), div(big.NewInt(-3), big.NewInt(10))
		norm := new(big.Int).Add(new(big.Int).Mul(re, re), new(big.Int).Mul(im, im))
		if norm.ModSqrt(norm, p) == nil {
			continue
		}
		yRe := new(big.Int).ModSqrt(div(norm.Add(norm, re), big.NewInt(2)), p)
		if yRe == nil {
			continue
		}
		encoded := make([]byte, G2Bytes)
		big.NewInt(x).FillBytes(encoded[32:64])
		div(im, new(big.Int).Lsh(yRe, 1)).FillBytes(encoded[64:96])
		yRe.FillBytes(encoded[96:])
		return encoded
	}
	require.FailNow(t, "found no point")
	return nil
}

func TestPointsOutsideG2(t *testing.T) {
	c := BN256()
	g2, encoded := c.G2(), twistPointOutsideG2(t)
	_, err := DecodeSubgroupPoint(g2, encoded)
	require.ErrorContains(t, err, "outside the prime-order subgroup")

	stray, err := DecodePoint(g2, encoded)
	require.NoError(t, err, "kyber checks only the curve equation")
	weight, value := []kyber.Scalar{g2.Scalar().SetInt64(-5)}, g2.Scalar().SetInt64(7)
	_, err = DecodeSubgroupPoint(g2, Encode(c.Open(weight, []kyber.Point{stray})))
	require.NoError(t, err, "any commitment opens in G2")

	// The group order times the stray point is its part outside G2.
	outside := g2.Point().Add(g2.Point().Mul(g2.Scalar().SetInt64(-1), stray), stray)
	tainted := g2.Point().Add(c.Commit(value), outside)
	want := g2.Point().Mul(g2.Scalar().SetInt64(-35), nil)
	require.True(t, want.Equal(c.Open(weight, []kyber.Point{tainted})), "that part has no effect")
}

func TestKeyAtInfinityVerifiesNothing(t *testing.T) {
	for _, c := range []*Curve{BN256(), BN254()} {
		hashed := c.Hash([]byte("message"))
		require.True(t, c.NewVerifier(c.G2().Point().Base())(hashed, hashed))
		require.False(t, c.NewVerifier(c.G2().Point().Null())(hashed, hashed))
	}
}
