package sim

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
)

// hashKey signs by hashing. Anyone could forge it, but simulated nodes do not,
// and it makes a run hundreds of times cheaper than real signatures.
type hashKey []byte

func (k hashKey) digest(msg []byte) []byte {
	sum := k.sum(msg)
	return sum[:]
}

// sum is padded to the size of ed25519 and BLS signatures, so that messages have their real size.
func (k hashKey) sum(msg []byte) (padded [64]byte) {
	sum := sha256.Sum256(append(append(make([]byte, 0, 512), k...), msg...))
	copy(padded[:], sum[:])
	return padded
}

func (k hashKey) Sign(msg []byte) ([]byte, error) { return k.digest(msg), nil }

func (k hashKey) VerifySignature(msg, signature []byte) bool {
	sum := k.sum(msg)
	return bytes.Equal(sum[:], signature)
}

// hashScheme is a [consensus.Scheme] of hashKeys.
type hashScheme struct{}

func (hashScheme) MemberKey(_ string, key []byte) (consensus.Verifier, error) {
	return hashKey(key), nil
}

func (hashScheme) GroupKey(key []byte) (consensus.Verifier, error) { return hashKey(key), nil }

func (hashScheme) NewKeyGen(r consensus.KeyGenRequest) (consensus.KeyGen, error) {
	return &rollCall{request: r, present: map[int]bool{}, group: crypto.Keccak(r.Context)}, nil
}

// rollCall stands in for the DKG. Members who answer in time get a share.
type rollCall struct {
	request consensus.KeyGenRequest
	present map[int]bool
	blocks  int
	group   hashKey
}

func (c *rollCall) done() bool {
	n := c.request.N
	return len(c.present) == n || len(c.present) >= n-c.request.F && c.blocks >= 8
}

func (c *rollCall) Apply(_ time.Time, contributions []crypto.Contribution) {
	c.blocks++
	for _, contribution := range contributions {
		c.present[contribution.Seat] = true
	}
}

func (c *rollCall) Outgoing() []byte {
	if c.present[c.request.Seat] {
		return nil
	}
	return []byte("here")
}

func (c *rollCall) Wants(contribution crypto.Contribution) bool { return !c.present[contribution.Seat] }

func (c *rollCall) Phase() string {
	if c.done() {
		return "done"
	}
	return "keys"
}

func (c *rollCall) EncryptionKeys() [][]byte { return make([][]byte, c.request.N) }

func (c *rollCall) Key() consensus.ThresholdKey {
	if !c.done() {
		return nil
	}
	return c
}

func (c *rollCall) GroupKey() []byte { return c.group }

func (c *rollCall) share(seat int, msg []byte) []byte {
	return c.group.digest(append([]byte{byte(seat), byte(seat >> 8)}, msg...))
}

func (c *rollCall) SignShare(msg []byte) []byte {
	if !c.present[c.request.Seat] {
		return nil
	}
	return c.share(c.request.Seat, msg)
}

func (c *rollCall) Combine(msg []byte, shares []crypto.Share) (signature []byte, bad []int, err error) {
	for _, s := range shares {
		if !bytes.Equal(s.Signature, c.share(s.Seat, msg)) {
			bad = append(bad, s.Seat)
		}
	}
	if len(shares)-len(bad) < c.request.N-c.request.F {
		return nil, bad, errors.New("too few shares")
	}
	return c.group.digest(msg), bad, nil
}
