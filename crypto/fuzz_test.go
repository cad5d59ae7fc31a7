package crypto

import (
	"bytes"
	"flag"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

// shortenMinimizing keeps the fuzzer fuzzing. By default it spends a minute on
// shrinking each new input, in vain where lengths are fixed.
func shortenMinimizing(f *testing.F) {
	require.NoError(f, flag.Set("test.fuzzminimizetime", "10x"))
}

func FuzzParseGroupKey(f *testing.F) {
	shortenMinimizing(f)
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
	shortenMinimizing(f)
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

// FuzzWeightedShare requires that a seat's shares count only if all are right,
// and that nobody else is blamed.
func FuzzWeightedShare(f *testing.F) {
	shortenMinimizing(f)
	c := newChain(f, weightedConfig(f, BN256, []int64{40, 30, 20, 1}, 3)).finish()
	good := c.shares()
	signature := c.requireSigns(good)
	for _, share := range good {
		f.Add(uint8(share.Seat), share.Signature)
		f.Add(uint8(share.Seat), slices.Repeat(signature, max(1, len(share.Signature)/64)))
	}
	f.Fuzz(func(t *testing.T, choice uint8, encoded []byte) {
		seat, shares := int(choice)%len(good), slices.Clone(good)
		shares[seat].Signature = encoded
		combined, bad, err := c.key().Combine(message, shares)
		right := bytes.Equal(encoded, good[seat].Signature)
		if err == nil {
			require.Equal(t, signature, combined)
		} else {
			require.False(t, right || c.key().canSign(func(position int) bool { return position != seat }))
			require.Equal(t, len(encoded) > 0, len(bad) == 1)
		}
		require.Subset(t, []int{seat}, bad)
		require.False(t, right && len(bad) > 0)
	})
}

func FuzzEncryptionSecret(f *testing.F) {
	shortenMinimizing(f)
	f.Add(memberConfig(f, epochConfig(BN256, Exact, 1, 0), 0).Secrets[0])
	f.Fuzz(func(t *testing.T, secret []byte) {
		if key, err := EncryptionKeyOf(secret); err == nil {
			_, err := curve.DecodeSubgroupPoint(exchange, key)
			require.NoError(t, err)
		}
	})
}

func FuzzKeyContribution(f *testing.F)     { fuzzContribution(f, "keys") }
func FuzzDealingBytes(f *testing.F)        { fuzzContribution(f, "dealing") }
func FuzzVerdictContribution(f *testing.F) { fuzzContribution(f, "complaints") }

// fork returns an observer at the same point as a DKG, sharing nothing that changes.
func fork(dkg *DKG) *DKG {
	a := *dkg.attempt
	a.keys, a.dealings = slices.Clone(a.keys), slices.Clone(a.dealings)
	a.awaited, a.heard, a.cheated = slices.Clone(a.awaited), slices.Clone(a.heard), slices.Clone(a.cheated)
	a.roster.invited, a.roster.waiting = slices.Clone(a.roster.invited), slices.Clone(a.roster.waiting)
	return &DKG{attempt: &a}
}

// fuzzContribution requires that whatever seat 0 sends, it takes one turn at
// most and leaves the other members' keys and dealings standing.
func fuzzContribution(f *testing.F, phase string) {
	shortenMinimizing(f)
	chains := map[bool]*chain{false: newChain(f, epochConfig(BN256, Exact, 4, 1)), true: unevenChain(f)}
	for _, weighted := range []bool{false, true} {
		chains[weighted].runTo(phase)
		sender := chains[weighted].members[0]
		f.Add(weighted, sender.Outgoing())
		if secret, openings := sender.member.openShares(sender.attempt); len(openings) > 0 {
			complaint := sender.attempt.complain(sender.member.position, secret, openings[0])
			f.Add(weighted, sender.attempt.seal(&cryptov1.Verdict{Complaints: []*cryptov1.Complaint{complaint}}))
		}
	}
	f.Fuzz(func(t *testing.T, weighted bool, body []byte) {
		c := chains[weighted]
		sender, dkg := c.members[0], fork(c.members[0])
		contribution := Contribution{Seat: 0, Body: body}
		wanted := dkg.Wants(contribution)
		dkg.Apply(c.now(), []Contribution{contribution})

		require.Equal(t, phase, dkg.Phase())
		require.False(t, dkg.Wants(contribution))
		require.Equal(t, wanted, !dkg.Wants(Contribution{Seat: 0, Body: sender.Outgoing()}))
		require.Equal(t, sender.EncryptionKeys()[1:], dkg.EncryptionKeys()[1:])
		require.GreaterOrEqual(t, len(dkg.attempt.qualified()), len(sender.attempt.qualified()))
	})
}
