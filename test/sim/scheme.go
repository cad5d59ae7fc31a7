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
type hashScheme struct {
	// combined receives the seats whose shares made each threshold signature.
	combined map[string][]int
}

func (hashScheme) MemberKey(_ string, key []byte) (consensus.Verifier, error) {
	return hashKey(key), nil
}

func (hashScheme) GroupKey(key []byte) (consensus.Verifier, error) { return hashKey(key), nil }

func (s hashScheme) NewKeyGen(r consensus.KeyGenRequest) (consensus.KeyGen, error) {
	return &rollCall{scheme: s, request: r, present: map[int]bool{}, group: crypto.Keccak(r.Context)}, nil
}

// rollCall stands in for the DKG. Members who answer in time get a share.
type rollCall struct {
	scheme  hashScheme
	request consensus.KeyGenRequest
	present map[int]bool
	// held counts the shares of those present.
	held   int
	blocks int
	group  hashKey
}

func (c *rollCall) done() bool {
	return len(c.present) == c.request.N || c.held >= c.request.Shares.Threshold() && c.blocks >= 8
}

func (c *rollCall) Apply(_ time.Time, contributions []crypto.Contribution) {
	c.blocks++
	for _, contribution := range contributions {
		if !c.present[contribution.Seat] {
			c.present[contribution.Seat], c.held = true, c.held+c.request.Shares.Shares(contribution.Seat)
		}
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

// share is as long as a seat's real shares together.
func (c *rollCall) share(seat int, msg []byte) []byte {
	return bytes.Repeat(c.group.digest(append([]byte{byte(seat), byte(seat >> 8)}, msg...)), c.request.Shares.Shares(seat))
}

func (c *rollCall) SignShare(msg []byte) []byte {
	if !c.present[c.request.Seat] {
		return nil
	}
	return c.share(c.request.Seat, msg)
}

func (c *rollCall) Combine(msg []byte, shares []crypto.Share) (signature []byte, bad []int, err error) {
	var good []int
	held := 0
	for _, s := range shares {
		if bytes.Equal(s.Signature, c.share(s.Seat, msg)) {
			good, held = append(good, s.Seat), held+c.request.Shares.Shares(s.Seat)
		} else {
			bad = append(bad, s.Seat)
		}
	}
	if held < c.request.Shares.Threshold() {
		return nil, bad, errors.New("too few shares")
	}
	signature = c.group.digest(msg)
	c.scheme.combined[string(signature)] = good
	return signature, bad, nil
}
