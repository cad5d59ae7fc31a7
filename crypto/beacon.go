package crypto

import (
	"encoding/binary"
	"math"
	"math/big"

	"golang.org/x/crypto/sha3"
)

// Keccak returns the Keccak-256 hash of the parts joined together. It adds no
// lengths, so the caller must keep the boundaries between parts unambiguous.
func Keccak(parts ...[]byte) []byte {
	hash := sha3.NewLegacyKeccak256()
	for _, part := range parts {
		hash.Write(part)
	}
	return hash.Sum(nil)
}

// NextSeed returns the hash of a verified threshold signature or, if there is
// none, the hash of the previous seed.
func NextSeed(previous, thresholdSignature []byte) []byte {
	if len(thresholdSignature) > 0 {
		return Keccak(thresholdSignature)
	}
	return Keccak(previous)
}

// Draw picks an index with a chance in proportion to its weight. It returns -1
// unless the sum of the weights is positive and fits an int64.
func Draw(seed []byte, round uint32, weights []uint64) int {
	var total uint64
	for _, weight := range weights {
		if weight > math.MaxInt64-total {
			return -1
		}
		total += weight
	}
	if total == 0 {
		return -1
	}
	ticket := uniform(Keccak(seed, binary.BigEndian.AppendUint32(nil, round)), total)
	index := 0
	for ; ticket >= weights[index]; index++ {
		ticket -= weights[index]
	}
	return index
}

// uniform maps a hash evenly onto the numbers below bound. A hash in the last,
// incomplete multiple of bound, a chance below 2^-192, is hashed again.
func uniform(hash []byte, bound uint64) uint64 {
	modulus := new(big.Int).SetUint64(bound)
	limit := new(big.Int).Lsh(big.NewInt(1), 256)
	limit.Sub(limit, new(big.Int).Mod(limit, modulus))
	value := new(big.Int).SetBytes(hash)
	for value.Cmp(limit) >= 0 {
		hash = Keccak(hash)
		value.SetBytes(hash)
	}
	return value.Mod(value, modulus).Uint64()
}
