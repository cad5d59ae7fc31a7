package crypto

import (
	"slices"

	"github.com/drand/kyber"

	"github.com/linsbft/linsbft/crypto/internal/curve"
)

// culprits returns the positions with a wrong signature share. The points are
// by column, and nil for members that sent none.
func (k *ThresholdKey) culprits(hashed kyber.Point, points []kyber.Point) []int {
	if !k.weighted() {
		return slices.DeleteFunc(filled(points), func(position int) bool {
			return k.shareVerifiers[position]()(hashed, points[position])
		})
	}
	// The weights depend on the shares, so nobody can make errors that cancel.
	scope := k.context.Label("signature shares").Bytes(k.groupKey, curve.Encode(hashed))
	for _, column := range filled(points) {
		scope = scope.Ints(column).Bytes(curve.Encode(points[column]))
	}
	weights, keys := scope.Weights(k.curve.G2(), len(points)), k.shareCommitments()
	var claims []claim
	for position := range k.seats {
		if from, to := k.firstColumn[position], k.firstColumn[position+1]; from < to && points[from] != nil {
			claims = append(claims, claim{
				position:   position,
				signature:  curve.WeightedSum(k.curve.G1(), weights[from:to], points[from:to]),
				commitment: curve.WeightedSum(k.curve.G2(), weights[from:to], keys[from:to]),
			})
		}
	}
	return k.bisect(hashed, claims)
}

// claim folds a member's signature shares into one, and their commitments alike.
type claim struct {
	position              int
	signature, commitment kyber.Point
}

// bisect returns the positions of the false claims. It checks many as one, so
// that a lone culprit costs few pairings.
func (k *ThresholdKey) bisect(hashed kyber.Point, claims []claim) []int {
	signature, commitment := k.curve.G1().Point().Null(), k.curve.G2().Point().Null()
	for _, c := range claims {
		signature.Add(signature, c.signature)
		commitment.Add(commitment, c.commitment)
	}
	if len(claims) == 0 ||
		!curve.IsInfinity(k.curve.G1(), signature) && k.curve.NewVerifier(k.curve.Key(commitment))(hashed, signature) {
		return nil
	}
	if len(claims) == 1 {
		return []int{claims[0].position}
	}
	half := len(claims) / 2
	return append(k.bisect(hashed, claims[:half]), k.bisect(hashed, claims[half:])...)
}
