// Package curve puts kyber's pairing suites behind strict decoding, and adds
// the arithmetic that they lack. Signatures are in G1 and keys in G2.
package curve

import (
	"math/big"

	"github.com/drand/kyber"
	"github.com/drand/kyber/group/mod"
	"github.com/drand/kyber/pairing"
)

// Sizes of the encodings, the same on both curves.
const (
	ScalarBytes = 32
	G2Bytes     = 128
)

// Verifier reports whether signature is hashed times the secret of one key.
// Neither point may be infinity.
type Verifier func(hashed, signature kyber.Point) bool

// Curve is a Barreto-Naehrig pairing suite. It is safe for concurrent use.
type Curve struct {
	pairing.Suite
	// prefix separates our messages where the suite has no domain tag.
	prefix      []byte
	newVerifier func(key kyber.Point) Verifier
	// cofactor is the index of G2 in its twist curve. It exceeds the group
	// order, so it is left unreduced and serves only to multiply points.
	cofactor        kyber.Scalar
	cofactorInverse kyber.Scalar
}

// newCurve takes the order r and the parameter u of a Barreto-Naehrig curve,
// whose twist has r(r + 12u²) points.
func newCurve(suite pairing.Suite, order *big.Int, u int64) *Curve {
	cofactor := &mod.Int{M: order}
	cofactor.V.SetInt64(u)
	cofactor.V.Mul(&cofactor.V, &cofactor.V)
	cofactor.V.Mul(&cofactor.V, big.NewInt(12))
	cofactor.V.Add(&cofactor.V, order)
	return &Curve{
		Suite:           suite,
		cofactor:        cofactor,
		cofactorInverse: suite.G2().Scalar().Inv(mod.NewInt(&cofactor.V, order)),
	}
}

// Hash maps a message to G1.
func (c *Curve) Hash(msg []byte) kyber.Point {
	hasher := c.G1().Point().(kyber.HashablePoint)
	return hasher.Hash(append(append([]byte(nil), c.prefix...), msg...))
}

// NewVerifier prepares to check signatures under a key in G2.
func (c *Curve) NewVerifier(key kyber.Point) Verifier {
	if IsInfinity(c.G2(), key) {
		return func(_, _ kyber.Point) bool { return false }
	}
	return c.newVerifier(key)
}

// Commit returns the Feldman commitment to a value.
//
// A commitment is any point of the twist, and stands for that point times the
// cofactor. Open thus lands in G2 whatever a dealer sent, at the cost of one
// multiplication for each sum where a subgroup check costs one for each point.
func (c *Curve) Commit(value kyber.Scalar) kyber.Point {
	return c.G2().Point().Mul(c.G2().Scalar().Mul(value, c.cofactorInverse), nil)
}

// Open returns the public key, in G2, of a weighted sum of committed values.
func (c *Curve) Open(weights []kyber.Scalar, commitments []kyber.Point) kyber.Point {
	return c.Key(WeightedSum(c.G2(), weights, commitments))
}

// Key returns the public key, in G2, that a commitment stands for.
func (c *Curve) Key(commitment kyber.Point) kyber.Point {
	return c.G2().Point().Mul(c.cofactor, commitment)
}
