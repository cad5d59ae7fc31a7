package crypto

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/drand/kyber"

	"github.com/linsbft/linsbft/crypto/internal/band"
	"github.com/linsbft/linsbft/crypto/internal/curve"
)

// ErrTooFewShares says that the good shares do not make a signature. More may.
var ErrTooFewShares = errors.New("too few good signature shares")

// Share is one member's part of a threshold signature.
type Share struct {
	Seat      int
	Signature []byte
}

// ThresholdKey is the outcome of a DKG as one member holds it. It is safe for
// concurrent use.
type ThresholdKey struct {
	*committee
	// commitments holds the sum of the qualified dealers' for each row.
	commitments []kyber.Point
	groupKey    []byte
	verifier    curve.Verifier
	// shareVerifiers are by position, and lazy: only a failure needs them.
	shareVerifiers []func() curve.Verifier
	// secret is nil if this member has no good share.
	secret kyber.Scalar
}

// newThresholdKey keeps secret, which may be nil, only if it is the right share
// for the position.
func newThresholdKey(c *committee, commitments []kyber.Point, position int, secret kyber.Scalar) *ThresholdKey {
	groupKey := c.curve.Open(c.matrix.Target(), commitments)
	k := &ThresholdKey{
		committee:   c,
		commitments: commitments,
		groupKey:    curve.Encode(groupKey),
		verifier:    c.curve.NewVerifier(groupKey),
	}
	for member := range c.seats {
		k.shareVerifiers = append(k.shareVerifiers, sync.OnceValue(func() curve.Verifier {
			return c.curve.NewVerifier(k.publicShare(member))
		}))
	}
	if secret != nil && c.curve.G2().Point().Mul(secret, nil).Equal(k.publicShare(position)) {
		k.secret = secret
	}
	return k
}

func (k *ThresholdKey) publicShare(position int) kyber.Point {
	return k.curve.Open(band.Column(k.matrix, position, sequence(len(k.commitments)), k.commitments))
}

// GroupKey returns the public key, as ParseGroupKey reads it.
func (k *ThresholdKey) GroupKey() []byte {
	return bytes.Clone(k.groupKey)
}

// SignShare returns this member's 64-byte share of the signature on msg, or nil
// if the DKG gave it no good share.
func (k *ThresholdKey) SignShare(msg []byte) []byte {
	if k.secret == nil {
		return nil
	}
	return curve.Encode(k.curve.G1().Point().Mul(k.secret, k.curve.Hash(msg)))
}

// Combine makes the verified threshold signature on msg, or returns
// ErrTooFewShares. It skips empty shares and unknown seats, and takes only the
// first share of each seat.
//
// With or without an error, bad lists in rising order the seats whose shares
// were found wrong. Shares are checked one by one only after a combination has
// failed, so a wrong share that was not needed can go unnoticed.
func (k *ThresholdKey) Combine(msg []byte, shares []Share) (signature []byte, bad []int, err error) {
	points, bad := k.decodeShares(shares)
	hashed := k.curve.Hash(msg)
	combined := k.interpolate(points)
	if combined != nil && !k.verifies(hashed, combined) {
		for position, point := range points {
			if point != nil && !k.shareVerifiers[position]()(hashed, point) {
				points[position] = nil
				bad = append(bad, k.seats[position])
			}
		}
		// What is left has been verified share by share.
		combined = k.interpolate(points)
	}
	slices.Sort(bad)
	if combined == nil {
		return nil, bad, fmt.Errorf("%w: have %d, need at least %d",
			ErrTooFewShares, len(filled(points)), k.matrix.Shape().Rows)
	}
	return curve.Encode(combined), bad, nil
}

func (k *ThresholdKey) verifies(hashed, signature kyber.Point) bool {
	return !curve.IsInfinity(k.curve.G1(), signature) && k.verifier(hashed, signature)
}

// decodeShares returns the shares by position, and the seats of malformed ones.
func (k *ThresholdKey) decodeShares(shares []Share) (points []kyber.Point, bad []int) {
	points = make([]kyber.Point, len(k.seats))
	seen := make([]bool, len(k.seats))
	for _, share := range shares {
		if !k.hasSeat(share.Seat) || len(share.Signature) == 0 || seen[share.Seat] {
			continue
		}
		seen[share.Seat] = true
		point, err := curve.DecodePoint(k.curve.G1(), share.Signature)
		if err != nil {
			bad = append(bad, share.Seat)
			continue
		}
		points[k.positions[share.Seat]] = point
	}
	return points, bad
}

// interpolate returns nil if the shares are too few.
func (k *ThresholdKey) interpolate(points []kyber.Point) kyber.Point {
	combination, ok := k.matrix.Solve(filled(points))
	if !ok {
		return nil
	}
	used := make([]kyber.Point, len(combination.Positions))
	for i, position := range combination.Positions {
		used[i] = points[position]
	}
	g1 := k.curve.G1()
	return g1.Point().Mul(combination.Scale, curve.WeightedSum(g1, combination.Weights, used))
}

// filled returns the indices that hold a point.
func filled(points []kyber.Point) []int {
	var indices []int
	for index, point := range points {
		if point != nil {
			indices = append(indices, index)
		}
	}
	return indices
}
