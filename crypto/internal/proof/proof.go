// Package proof shows knowledge of a discrete logarithm without revealing it:
// Schnorr's proof for one base, and Chaum and Pedersen's for several.
package proof

import (
	"errors"
	"fmt"

	"github.com/drand/kyber"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/transcript"
)

// Bytes is the size of a proof: a challenge and a response.
const Bytes = 2 * curve.ScalarBytes

// Claim says that Image is the secret times Base. Both must have prime order.
type Claim struct {
	Base, Image kyber.Point
}

// Key claims that key is the secret times the group's generator.
func Key(group kyber.Group, key kyber.Point) Claim {
	return Claim{Base: group.Point().Base(), Image: key}
}

// Prove shows that one secret meets every claim. The proof holds only in scope.
func Prove(group kyber.Group, scope transcript.Transcript, secret kyber.Scalar, claims ...Claim) []byte {
	statement := state(scope, claims)
	// Deriving the nonce rules out using one for two statements.
	nonce := statement.Label("nonce").Bytes(curve.Encode(secret)).Scalar(group)
	announced := statement.Label("challenge")
	for _, claim := range claims {
		announced = announced.Bytes(curve.Encode(group.Point().Mul(nonce, claim.Base)))
	}
	challenge := announced.Scalar(group)
	response := group.Scalar().Sub(nonce, group.Scalar().Mul(challenge, secret))
	return append(curve.Encode(challenge), curve.Encode(response)...)
}

// Verify checks a proof made by Prove for the same scope and claims.
func Verify(group kyber.Group, scope transcript.Transcript, proof []byte, claims ...Claim) error {
	if len(proof) != Bytes {
		return fmt.Errorf("proof has %d bytes, want %d", len(proof), Bytes)
	}
	challenge, err := curve.DecodeScalar(group, proof[:curve.ScalarBytes])
	if err != nil {
		return fmt.Errorf("proof's challenge: %w", err)
	}
	response, err := curve.DecodeScalar(group, proof[curve.ScalarBytes:])
	if err != nil {
		return fmt.Errorf("proof's response: %w", err)
	}
	announced := state(scope, claims).Label("challenge")
	for _, claim := range claims {
		announced = announced.Bytes(curve.Encode(group.Point().Add(
			group.Point().Mul(response, claim.Base),
			group.Point().Mul(challenge, claim.Image),
		)))
	}
	if !announced.Scalar(group).Equal(challenge) {
		return errors.New("proof does not hold")
	}
	return nil
}

func state(scope transcript.Transcript, claims []Claim) transcript.Transcript {
	for _, claim := range claims {
		scope = scope.Bytes(curve.Encode(claim.Base), curve.Encode(claim.Image))
	}
	return scope
}
