package crypto

import (
	"errors"
	"fmt"

	"github.com/linsbft/linsbft/crypto/internal/curve"
)

// Curve names a pairing curve.
type Curve string

const (
	// BN256 is kyber's default curve.
	BN256 Curve = "bn256"
	// BN254 is the curve of Ethereum's pairing precompile.
	BN254 Curve = "bn254"
)

func (c Curve) suite() (*curve.Curve, error) {
	switch c {
	case BN256:
		return curve.BN256(), nil
	case BN254:
		return curve.BN254(), nil
	}
	return nil, fmt.Errorf("unknown curve %q: want %q or %q", c, BN256, BN254)
}

// GroupKey checks the threshold signatures of one epoch. It is safe for
// concurrent use.
type GroupKey struct {
	curve    *curve.Curve
	verifier curve.Verifier
}

// ParseGroupKey reads the canonical 128 bytes of a finite point of G2.
func ParseGroupKey(name Curve, key []byte) (*GroupKey, error) {
	suite, err := name.suite()
	if err != nil {
		return nil, err
	}
	point, err := curve.DecodeSubgroupPoint(suite.G2(), key)
	if err != nil {
		return nil, fmt.Errorf("group key: %w", err)
	}
	return &GroupKey{curve: suite, verifier: suite.NewVerifier(point)}, nil
}

// Verify checks a threshold signature with one pairing check. For each message
// it accepts exactly one string of 64 bytes.
func (k *GroupKey) Verify(msg, signature []byte) error {
	point, err := curve.DecodePoint(k.curve.G1(), signature)
	if err != nil {
		return fmt.Errorf("threshold signature: %w", err)
	}
	if !k.verifier(k.curve.Hash(msg), point) {
		return errors.New("threshold signature does not match the message and the group key")
	}
	return nil
}
