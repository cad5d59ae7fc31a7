package proof

import (
	"bytes"
	"testing"

	"github.com/drand/kyber/group/edwards25519"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/transcript"
)

var (
	group  = new(edwards25519.Curve)
	scope  = transcript.New("scope")
	secret = transcript.New("secret").Scalar(group)
	key    = Key(group, group.Point().Mul(secret, nil))
)

func TestProofHoldsOnlyForItsScopeAndClaims(t *testing.T) {
	base := group.Point().Mul(transcript.New("base").Scalar(group), nil)
	truth, lie := Claim{base, group.Point().Mul(secret, base)}, Claim{base, key.Image}
	proof := Prove(group, scope, secret, key, truth)
	require.NoError(t, Verify(group, scope, proof, key, truth))
	require.Error(t, Verify(group, scope.Ints(1), proof, key, truth))
	require.Error(t, Verify(group, scope, proof, key))
	require.Error(t, Verify(group, scope, proof, key, lie))
	require.Error(t, Verify(group, scope, Prove(group, scope, secret, key, lie), key, lie))
}

func FuzzVerify(f *testing.F) {
	valid := Prove(group, scope, secret, key)
	f.Add(valid)
	f.Add(valid[1:])
	f.Add(bytes.Repeat([]byte{0xff}, Bytes))
	f.Fuzz(func(t *testing.T, proof []byte) {
		require.Equal(t, bytes.Equal(proof, valid), Verify(group, scope, proof, key) == nil)
	})
}
