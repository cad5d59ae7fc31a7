package crypto

import (
	"encoding/hex"
	"math"
	"slices"
	"testing"

	ethereum "github.com/ethereum/go-ethereum/crypto"
	"github.com/stretchr/testify/require"
)

func TestKeccakIsEthereums(t *testing.T) {
	require.Equal(t, "c5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470", hex.EncodeToString(Keccak()))
	require.Equal(t, ethereum.Keccak256([]byte("seed")), Keccak([]byte("se"), []byte("ed")))
}

func TestNextSeed(t *testing.T) {
	previous, signature := []byte("previous"), []byte("signature")
	require.Equal(t, Keccak(signature), NextSeed(previous, signature))
	require.Equal(t, Keccak(previous), NextSeed(previous, nil))
}

func TestDrawIsProportional(t *testing.T) {
	const draws = 40_000
	// limit is the chi-squared value that a fair draw passes once in 1,000 trials.
	for name, tc := range map[string]struct {
		weights []uint64
		limit   float64
	}{
		"even":     {slices.Repeat([]uint64{1}, 16), 37.70},
		"weighted": {[]uint64{0, 1, 2, 0, 7, 30, 60, 0}, 18.47},
		// Reducing only 64 bits of the hash would favour the first two here.
		"huge": {[]uint64{1 << 61, 1 << 61, 1 << 61}, 13.82},
	} {
		t.Run(name, func(t *testing.T) {
			counts := make([]float64, len(tc.weights))
			seed := []byte("seed")
			for range draws / 4 {
				seed = NextSeed(seed, nil)
				for round := range uint32(4) {
					counts[Draw(seed, round, tc.weights)]++
				}
			}
			var total, statistic float64
			for _, weight := range tc.weights {
				total += float64(weight)
			}
			for i, weight := range tc.weights {
				if weight == 0 {
					require.Zero(t, counts[i])
					continue
				}
				expected := draws * float64(weight) / total
				statistic += (counts[i] - expected) * (counts[i] - expected) / expected
			}
			require.Less(t, statistic, tc.limit)
		})
	}
}

func TestDrawRefusesImpossibleWeights(t *testing.T) {
	for _, weights := range [][]uint64{nil, {0, 0}, {math.MaxInt64, 1}, {2, math.MaxUint64}} {
		require.Equal(t, -1, Draw(nil, 0, weights))
	}
	require.Equal(t, 1, Draw(nil, 0, []uint64{0, math.MaxInt64}))
}

func TestUniformRehashesTheIncompleteMultiple(t *testing.T) {
	highest := slices.Repeat([]byte{0xff}, 32)
	require.Equal(t, uniform(Keccak(highest), 1_000_003), uniform(highest, 1_000_003))
}
