package crypto

import (
	"fmt"

	"github.com/drand/kyber"

	"github.com/linsbft/linsbft/crypto/internal/transcript"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

// member is the private side of a DKG: one seat's secrets and what it does with them.
type member struct {
	position int
	// pairs are its encryption keys, the fresh one first.
	pairs   []keyPair
	entropy transcript.Transcript
}

func newMember(c *committee, config DKGConfig) (*member, error) {
	m := &member{position: c.positions[config.Seat]}
	for i, secret := range config.Secrets {
		pair, err := parseSecret(secret)
		if err != nil {
			return nil, fmt.Errorf("secret %d: %w", i, err)
		}
		m.pairs = append(m.pairs, pair)
	}
	random, err := readEntropy(config.Rand)
	if err != nil {
		return nil, err
	}
	// With these mixed in, a generator that repeats itself does no harm.
	m.entropy = c.context.Label("entropy").Ints(m.position).Bytes(random, config.Secrets[0])
	return m, nil
}

// message returns the member's contribution to the attempt's current phase.
func (m *member) message(a *attempt) []byte {
	entropy := m.entropy.Ints(int(a.number), int(a.phase))
	switch a.phase {
	case cryptov1.Phase_PHASE_KEYS:
		return a.seal(m.pairs[0].publish(a.scope("key", m.position)))
	case cryptov1.Phase_PHASE_DEALING:
		return a.seal(a.deal(m.position, entropy))
	default:
		return a.seal(m.verdict(a, entropy))
	}
}

// openShares decrypts what the qualified dealers sent the member. The secret is
// that of its key on the chain, and nil if it does not hold that secret.
func (m *member) openShares(a *attempt) (secret kyber.Scalar, openings []opening) {
	for _, pair := range m.pairs {
		if key := a.keys[m.position]; key != nil && key.Equal(pair.key) {
			secret = pair.secret
		}
	}
	if secret == nil {
		return nil, nil
	}
	for _, dealt := range a.qualified() {
		if dealt.ciphers[m.position] != nil {
			openings = append(openings, a.open(dealt, m.position, exchange.Point().Mul(secret, dealt.ephemeralKey)))
		}
	}
	return secret, openings
}

// verdict complains of every bad share. Checking only their sum would not do:
// two errors could cancel until another member has one of the dealers removed.
func (m *member) verdict(a *attempt, entropy transcript.Transcript) *cryptov1.Verdict {
	verdict := &cryptov1.Verdict{}
	secret, openings := m.openShares(a)
	if a.sharesMatch(m.position, entropy, openings...) {
		return verdict
	}
	for _, opened := range openings {
		if !a.sharesMatch(m.position, entropy, opened) {
			verdict.Complaints = append(verdict.Complaints, a.complain(m.position, secret, opened))
		}
	}
	return verdict
}

// shares adds up what the member was dealt. It returns nil unless it has shares
// and all of them match the rows' commitments.
func (m *member) shares(a *attempt, commitments []kyber.Point) []kyber.Scalar {
	_, openings := m.openShares(a)
	if len(openings) == 0 {
		return nil
	}
	sums := sumShares(a.curve.G2(), openings)
	joint := &dealing{run: sequence(len(commitments)), commitments: commitments}
	if !a.sharesMatch(m.position, m.entropy.Label("sums"), opening{dealt: joint, shares: sums}) {
		return nil
	}
	return sums
}

// sumShares adds up one member's shares from one or more dealers.
func sumShares(field kyber.Group, openings []opening) []kyber.Scalar {
	sums := make([]kyber.Scalar, len(openings[0].shares))
	for i := range sums {
		sums[i] = field.Scalar().Zero()
		for _, opened := range openings {
			sums[i].Add(sums[i], opened.shares[i])
		}
	}
	return sums
}
