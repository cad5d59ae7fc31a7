package curve

import (
	"github.com/drand/kyber"
	"github.com/drand/kyber/pairing/bn256"
)

// millerPoint is a point of kyber's GT that can do a pairing in two steps.
type millerPoint interface {
	kyber.Point
	Miller(g1, g2 kyber.Point) kyber.Point
	Finalize() kyber.Point
}

// BN256 returns kyber's default pairing curve.
func BN256() *Curve {
	suite := bn256.NewSuite()
	c := newCurve(suite, bn256.Order, 6518589491078791937)
	c.prefix = []byte("LINSBFT-V01-BN256G1_SHA-256_TAI_")
	c.newVerifier = func(key kyber.Point) Verifier {
		// The suite's ValidatePairing pays for the final exponentiation twice.
		return func(hashed, signature kyber.Point) bool {
			product := suite.GT().Point().(millerPoint)
			product.Miller(signature, suite.G2().Point().Base())
			other := suite.GT().Point().(millerPoint).Miller(suite.G1().Point().Neg(hashed), key)
			product.Add(product, other)
			return product.Finalize().Equal(suite.GT().Point().Null())
		}
	}
	return c
}
