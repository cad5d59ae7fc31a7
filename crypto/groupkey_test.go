package crypto

import (
	"bytes"
	"math/big"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

var fieldPrimes = map[Curve]string{
	BN256: "65000549695646603732796438742359905742825358107623003571877145026864184071783",
	BN254: "21888242871839275222246405745257275088696311157297823662689037894645226208583",
}

// hostile returns other byte strings that kyber alone would decode, by the
// error that each must cause.
func hostile(t *testing.T, name Curve, encoded []byte) map[string][]byte {
	prime, _ := new(big.Int).SetString(fieldPrimes[name], 10)
	variants := map[string][]byte{
		"bytes, want": append(bytes.Clone(encoded), 0),
		"infinity":    make([]byte, len(encoded)),
	}
	for offset := 0; offset < len(encoded); offset += 32 {
		sum := new(big.Int).SetBytes(encoded[offset : offset+32])
		if sum.Add(sum, prime).BitLen() <= 256 {
			variants["not canonical"] = bytes.Clone(encoded)
			sum.FillBytes(variants["not canonical"][offset : offset+32])
		}
	}
	require.Len(t, variants, 3, "the seed must give a coordinate with room for the prime")
	return variants
}

func TestOnlyCanonicalEncodingsPass(t *testing.T) {
	for _, name := range curves {
		config := epochConfig(name, Exact, 1, 0)
		config.Context = []byte("encodings")
		c := newChain(t, config).finish()
		key, signature := c.key().GroupKey(), c.requireSigns(c.shares())
		for want, variant := range hostile(t, name, key) {
			_, err := ParseGroupKey(name, variant)
			require.ErrorContains(t, err, want)
		}
		groupKey, err := ParseGroupKey(name, key)
		require.NoError(t, err)
		for want, variant := range hostile(t, name, signature) {
			require.ErrorContains(t, groupKey.Verify(message, variant), want)
			_, bad, err := c.key().Combine(message, []Share{{Signature: variant}})
			require.ErrorIs(t, err, ErrTooFewShares)
			require.Equal(t, []int{0}, bad)
		}
		require.ErrorContains(t, groupKey.Verify(message, nil), "got 0 bytes")
		require.ErrorContains(t, groupKey.Verify(message, slices.Repeat([]byte{1}, 64)), "malformed point")
		require.ErrorContains(t, groupKey.Verify([]byte("another vote"), signature), "does not match")
	}
	_, err := ParseGroupKey("bls12-381", nil)
	require.ErrorContains(t, err, "unknown curve")
}
