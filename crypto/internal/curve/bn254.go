package curve

import (
	gnark "github.com/consensys/gnark-crypto/ecc/bn254"
	"github.com/drand/kyber"
	"github.com/drand/kyber/pairing/bn254"
)

// BN254 returns the curve of Ethereum's precompiles. Its pairings run on
// gnark-crypto, which is quicker than kyber and reads the same encoding.
func BN254() *Curve {
	suite := bn254.NewSuite()
	suite.SetDomainG1([]byte("LINSBFT-V01-BN254G1_XMD:KECCAK-256_SVDW_RO_"))
	c := newCurve(suite, bn254.Order, 4965661367192848881)
	c.newVerifier = newGnarkVerifier
	return c
}

func newGnarkVerifier(key kyber.Point) Verifier {
	_, _, _, generator := gnark.Generators()
	keys := make([]gnark.G2Affine, 2)
	keys[0].Neg(&generator)
	_, keyErr := keys[1].SetBytes(Encode(key))
	return func(hashed, signature kyber.Point) bool {
		points := make([]gnark.G1Affine, 2)
		_, signatureErr := points[0].SetBytes(Encode(signature))
		_, hashErr := points[1].SetBytes(Encode(hashed))
		if keyErr != nil || signatureErr != nil || hashErr != nil {
			return false
		}
		valid, err := gnark.PairingCheck(points, keys)
		return err == nil && valid
	}
}
