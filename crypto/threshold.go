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

// Share is one member's part of a threshold signature, as SignShare returns it.
type Share struct {
	Seat      int
	Signature []byte
}

// ThresholdKey is the outcome of a DKG as one member holds it. It is safe for
// concurrent use.
type ThresholdKey struct {
	*committee
	groupKey []byte
	verifier curve.Verifier
	// Only a failure needs these, so they are lazy. A banded key has a verifier
	// for each share, and a weighted one a commitment.
	shareVerifiers   []func() curve.Verifier
	shareCommitments func() []kyber.Point
	// secrets is nil unless this member has shares, and all are good.
	secrets []kyber.Scalar
}

// newThresholdKey takes the sum of the qualified dealers' commitments to each row.
func newThresholdKey(c *committee, commitments []kyber.Point, secrets []kyber.Scalar) *ThresholdKey {
	groupKey := c.curve.Open(c.matrix.Target(), commitments)
	k := &ThresholdKey{
		committee: c,
		groupKey:  curve.Encode(groupKey),
		verifier:  c.curve.NewVerifier(groupKey),
		secrets:   secrets,
	}
	if c.weighted() {
		k.shareCommitments = sync.OnceValue(func() []kyber.Point { return c.binomial.Spread(commitments) })
		return k
	}
	for position := range c.seats {
		k.shareVerifiers = append(k.shareVerifiers, sync.OnceValue(func() curve.Verifier {
			return c.curve.NewVerifier(c.curve.Open(band.Column(c.matrix, position, sequence(len(commitments)), commitments)))
		}))
	}
	return k
}

// GroupKey returns the public key, as ParseGroupKey reads it.
func (k *ThresholdKey) GroupKey() []byte {
	return bytes.Clone(k.groupKey)
}

// SignShare returns this member's part of the signature on msg: 64 bytes for each
// of its shares, and at most MaxShareBytes. It returns nil if the member was
// allotted no share, or the DKG gave it a bad one.
func (k *ThresholdKey) SignShare(msg []byte) []byte {
	if k.secrets == nil {
		return nil
	}
	hashed := k.curve.Hash(msg)
	signature := make([]byte, 0, len(k.secrets)*signatureBytes)
	for _, secret := range k.secrets {
		signature = append(signature, curve.Encode(k.curve.G1().Point().Mul(secret, hashed))...)
	}
	return signature
}

// Combine makes the verified threshold signature on msg, or returns
// ErrTooFewShares. It skips empty shares and unknown seats, and takes only the
// first Share of each seat, which counts whole or not at all.
//
// With or without an error, bad lists in rising order the seats whose shares
// were found wrong. Shares are checked one by one only after a combination has
// failed, so a wrong share that was not needed can go unnoticed.
func (k *ThresholdKey) Combine(msg []byte, shares []Share) (signature []byte, bad []int, err error) {
	points, bad := k.decodeShares(shares)
	hashed := k.curve.Hash(msg)
	combined := k.interpolate(points)
	if combined != nil && !k.verifies(hashed, combined) {
		for _, position := range k.culprits(hashed, points) {
			clear(points[k.firstColumn[position]:k.firstColumn[position+1]])
			bad = append(bad, k.seats[position])
		}
		// What is left has been verified against the public shares.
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

// decodeShares returns the shares by column, and the seats of malformed ones.
func (k *ThresholdKey) decodeShares(shares []Share) (points []kyber.Point, bad []int) {
	points = make([]kyber.Point, k.matrix.Shape().Members)
	seen := make([]bool, len(k.seats))
	for _, share := range shares {
		if !k.hasSeat(share.Seat) || len(share.Signature) == 0 || seen[share.Seat] {
			continue
		}
		seen[share.Seat] = true
		position := k.positions[share.Seat]
		if own := points[k.firstColumn[position]:k.firstColumn[position+1]]; !k.decodeInto(own, share.Signature) {
			clear(own)
			bad = append(bad, share.Seat)
		}
	}
	return points, bad
}

// decodeInto reports whether encoded holds exactly so many points.
func (k *ThresholdKey) decodeInto(points []kyber.Point, encoded []byte) bool {
	if len(encoded) != len(points)*signatureBytes {
		return false
	}
	for i := range points {
		var err error
		if points[i], err = curve.DecodePoint(k.curve.G1(), encoded[i*signatureBytes:][:signatureBytes]); err != nil {
			return false
		}
	}
	return true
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
