// Package transcript hashes a sequence of values so that no two sequences
// collide, and derives challenges, pads and public randomness from it.
package transcript

import (
	"crypto/sha3"
	"encoding/binary"

	"github.com/drand/kyber"
)

// Transcript is the digest of everything appended so far. It is a value:
// appending returns a new one and leaves the old one usable.
type Transcript [32]byte

// New starts a transcript under a domain tag.
func New(domain string) Transcript {
	return Transcript{}.Label(domain)
}

// Bytes appends each part with its length.
func (t Transcript) Bytes(parts ...[]byte) Transcript {
	hash := sha3.New256()
	_, _ = hash.Write(t[:]) // Writing to a hash cannot fail.
	for _, part := range parts {
		_, _ = hash.Write(binary.BigEndian.AppendUint64(nil, uint64(len(part))))
		_, _ = hash.Write(part)
	}
	return Transcript(hash.Sum(nil))
}

// Label appends a name, to keep the uses of one transcript apart.
func (t Transcript) Label(label string) Transcript {
	return t.Bytes([]byte(label))
}

// Ints appends numbers.
func (t Transcript) Ints(values ...int) Transcript {
	encoded := make([]byte, 0, 8*len(values))
	for _, value := range values {
		encoded = binary.BigEndian.AppendUint64(encoded, uint64(value))
	}
	return t.Bytes(encoded)
}

// Scalar derives a scalar. Reducing 512 bits leaves no usable bias.
func (t Transcript) Scalar(group kyber.Group) kyber.Scalar {
	return group.Scalar().SetBytes(sha3.SumSHAKE256(t[:], 64))
}

// Weights derives 128-bit scalars for checking many equations as one.
func (t Transcript) Weights(group kyber.Group, count int) []kyber.Scalar {
	const size = 16
	stream := sha3.SumSHAKE256(t[:], size*count)
	weights := make([]kyber.Scalar, count)
	for i := range weights {
		weights[i] = group.Scalar().SetBytes(stream[size*i:][:size])
	}
	return weights
}
