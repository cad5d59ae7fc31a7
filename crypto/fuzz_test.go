package crypto

import (
	"bytes"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

func FuzzParseGroupKey(f *testing.F) {
	for _, name := range curves {
		f.Add(newChain(f, epochConfig(name, Exact, 1, 0)).finish().key().GroupKey())
	}
	f.Fuzz(func(t *testing.T, key []byte) {
		for _, name := range curves {
			if parsed, err := ParseGroupKey(name, key); err == nil {
				point := parsed.curve.G2().Point()
				require.NoError(t, point.UnmarshalBinary(key))
				require.Equal(t, key, curve.Encode(point))
			}
		}
	})
}

func FuzzSignatureAndShare(f *testing.F) {
	var chains []*chain
	for _, name := range curves {
		c := newChain(f, epochConfig(name, Exact, 2, 0)).finish()
		chains = append(chains, c)
		f.Add(c.requireSigns(c.shares()))
		f.Add(c.shares()[0].Signature)
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		for _, c := range chains {
			shares := c.shares()
			signature, _, err := c.key().Combine(message, shares)
			require.NoError(t, err)
			groupKey, err := ParseGroupKey(c.public.Curve, c.key().GroupKey())
			require.NoError(t, err)
			require.Equal(t, bytes.Equal(encoded, signature), groupKey.Verify(message, encoded) == nil)

			_, _, err = c.key().Combine(message, []Share{{Seat: 0, Signature: encoded}, shares[1]})
			require.Equal(t, bytes.Equal(encoded, shares[0].Signature), err == nil)
		}
	})
}

func FuzzEncryptionSecret(f *testing.F) {
	f.Add(memberConfig(f, epochConfig(BN256, Exact, 1, 0), 0).Secrets[0])
	f.Fuzz(func(t *testing.T, secret []byte) {
		if key, err := EncryptionKeyOf(secret); err == nil {
			_, err := curve.DecodeSubgroupPoint(exchange, key)
			require.NoError(t, err)
		}
	})
}

func FuzzKeyContribution(f *testing.F)     { fuzzContribution(f, "keys") }
func FuzzDealingContribution(f *testing.F) { fuzzContribution(f, "dealing") }
func FuzzVerdictContribution(f *testing.F) { fuzzContribution(f, "complaints") }

// fuzzContribution requires that whatever seat 0 sends, it takes one turn at
// most and leaves the other members' keys and dealings standing.
func fuzzContribution(f *testing.F, phase string) {
	c := newChain(f, epochConfig(BN256, Exact, 4, 1))
	c.runTo(phase)
	sender := c.members[0]
	f.Add(sender.Outgoing())
	if secret, openings := sender.member.openShares(sender.attempt); len(openings) > 0 {
		complaint := sender.attempt.complain(sender.member.position, secret, openings[0])
		f.Add(sender.attempt.seal(&cryptov1.Verdict{Complaints: []*cryptov1.Complaint{complaint}}))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		before := sender.attempt
		dkg := &DKG{attempt: newAttempt(before.committee, 0, slices.Clone(before.keys))}
		dkg.attempt.phase, dkg.attempt.dealings = before.phase, slices.Clone(before.dealings)
		contribution := Contribution{Seat: 0, Body: body}
		wanted := dkg.Wants(contribution)
		dkg.Apply(c.now(), []Contribution{contribution})

		require.Equal(t, phase, dkg.Phase())
		require.False(t, dkg.Wants(contribution))
		require.Equal(t, wanted, !dkg.Wants(Contribution{Seat: 0, Body: sender.Outgoing()}))
		require.Equal(t, sender.EncryptionKeys()[1:], dkg.EncryptionKeys()[1:])
		require.GreaterOrEqual(t, len(dkg.attempt.qualified()), len(before.qualified()))
	})
}
