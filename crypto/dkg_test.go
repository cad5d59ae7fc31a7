package crypto

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

func TestHonestRunTakesThreeBlocks(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 4, 1))
	for _, phase := range []string{"keys", "dealing", "complaints"} {
		require.Equal(t, phase, c.phase())
		require.Nil(t, c.key())
		first := c.members[0].Outgoing()
		require.Same(t, &first[0], &c.members[0].Outgoing()[0], "the message is cached")
		c.step()
	}
	require.Equal(t, "done", c.phase())
	require.Nil(t, c.members[0].Outgoing())

	for seat, key := range c.members[0].EncryptionKeys() {
		want, err := EncryptionKeyOf(c.configs[seat].Secrets[0])
		require.NoError(t, err)
		require.Equal(t, want, key)
	}
	again := newChain(t, c.public).finish()
	require.Equal(t, c.blocks, again.blocks, "a run is determined by its seeds")
}

func TestObserverLearnsTheKeyAndCombines(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 4, 1)).finish()
	require.Nil(t, startDKG(t, c.public).Outgoing())
	key := c.replay(c.public).Result()
	require.Nil(t, key.SignShare(message))
	signature, _, err := key.Combine(message, c.shares())
	require.NoError(t, err)
	require.Equal(t, c.requireSigns(c.shares()), signature)
}

func TestCompletesWithSilentMembers(t *testing.T) {
	for _, band := range bands {
		for _, phase := range []string{"every", "keys", "dealing", "complaints"} {
			t.Run(fmt.Sprintf("%s/%s", band, phase), func(t *testing.T) {
				t.Parallel()
				c := newChain(t, epochConfig(BN256, band, 7, 2))
				// Neighbours share the most rows.
				faulty := c.members[0].attempt.seats[2:4]
				for _, seat := range faulty {
					c.conducts[seat] = during(phase, silent)
					if phase == "every" {
						c.conducts[seat] = silent
					}
				}
				c.finish().requireSigns(c.shares(faulty...))
				require.Zero(t, c.members[0].attempt.number)
				hasKey := phase == "dealing" || phase == "complaints"
				require.Equal(t, hasKey, c.members[faulty[0]].Result().SignShare(message) != nil)
			})
		}
	}
}

func TestPhaseWaitsForBothBlocksAndTime(t *testing.T) {
	carried := newChain(t, epochConfig(BN256, Exact, 4, 1)).finish().members[0].EncryptionKeys()
	cases := []struct {
		name, phase, next string
		carried           [][]byte
		blockTime         time.Duration
		blocks            int
	}{
		// The first block only starts the count.
		{"slow blocks", "keys", "dealing", nil, time.Minute, 1 + 18},
		{"quick blocks", "keys", "dealing", nil, 50 * time.Millisecond, 1 + 200},
		{"carried key", "keys", "dealing", carried, 50 * time.Millisecond, 1 + 40},
		{"dealing", "dealing", "complaints", carried, 50 * time.Millisecond, 200},
		{"complaints", "complaints", "done", carried, time.Minute, 18},
	}
	for _, tc := range cases {
		t.Run(tc.name, func(t *testing.T) {
			config := epochConfig(BN256, Exact, 4, 1)
			config.CarriedKeys = tc.carried
			c := newChain(t, config)
			c.blockTime, c.conducts[1] = tc.blockTime, during(tc.phase, silent)
			c.runTo(tc.phase)
			require.Equal(t, tc.blocks, c.runTo(tc.next))
		})
	}
}

func TestKeysPhaseWaitsForEnoughKeysToSign(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 4, 1))
	c.conducts[1], c.conducts[2] = silent, silent
	for range 100 {
		c.step()
	}
	require.Equal(t, "keys", c.phase())
	delete(c.conducts, 2)
	require.Equal(t, 3, c.runTo("done"), "the absent member is not awaited again")
	c.requireSigns(c.shares(1))
}

func TestTooFewDealersStartANewAttempt(t *testing.T) {
	for name, misconduct := range map[string]conduct{"silent": silent, "disqualified": spoilShares(t)} {
		t.Run(name, func(t *testing.T) {
			c := newChain(t, epochConfig(BN256, Exact, 4, 1))
			c.conducts[1], c.conducts[2] = during("dealing", misconduct), during("dealing", misconduct)
			c.runTo("dealing")
			c.runTo("keys")
			require.False(t, c.members[0].Wants(c.blocks[0].contributions[0]), "it is of the first attempt")
			clear(c.conducts)
			c.finish().requireSigns(c.shares(0))
			require.Equal(t, uint32(1), c.members[0].attempt.number)
			require.Equal(t, c.shares()[1].Signature, c.replay(c.configs[1]).Result().SignShare(message))
		})
	}
}

func TestRestartAtEveryPoint(t *testing.T) {
	for _, phase := range []string{"keys", "dealing", "complaints", "done"} {
		for _, sent := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/sent=%t", phase, sent), func(t *testing.T) {
				t.Parallel()
				c := newChain(t, epochConfig(BN256, Exact, 4, 1))
				c.runTo(phase)
				body := c.members[2].Outgoing()
				if sent {
					c.finalize(Contribution{Seat: 2, Body: body})
				}
				// It comes back with other randomness and another fresh secret.
				config := c.configs[2]
				config.Rand = seeded("restart")
				fresh, err := NewEncryptionSecret(config.Rand)
				require.NoError(t, err)
				config.Secrets = [][]byte{fresh, config.Secrets[0]}
				c.members[2] = c.replay(config)

				require.Equal(t, phase, c.members[2].Phase())
				require.Equal(t, sent || phase == "done", c.members[2].Outgoing() == nil)
				c.finish().requireSigns(c.shares(0))
			})
		}
	}
}

// nextEpoch returns a chain whose members carry their keys over.
func nextEpoch(c *chain) *chain {
	config := c.public
	config.Context, config.CarriedKeys = []byte("epoch 2"), c.members[0].EncryptionKeys()
	next := newChain(c.tb, config)
	for seat := range next.configs {
		next.configs[seat].Secrets = append(next.configs[seat].Secrets, c.configs[seat].Secrets...)
		next.members[seat] = startDKG(c.tb, next.configs[seat])
	}
	return next
}

func TestOfflineMemberRecoversWithItsCarriedKey(t *testing.T) {
	for _, band := range bands {
		c := nextEpoch(newChain(t, epochConfig(BN254, band, 5, 1)).finish())
		c.conducts[3] = silent
		c.finish()
		keys := c.members[0].EncryptionKeys()
		require.Equal(t, c.public.CarriedKeys[3], keys[3])
		require.NotEqual(t, c.public.CarriedKeys[0], keys[0])

		c.members[3] = c.replay(c.configs[3])
		c.requireSigns(c.shares(0))

		forgetful := c.configs[3]
		forgetful.Secrets = forgetful.Secrets[:1]
		require.Nil(t, c.replay(forgetful).Result().SignShare(message))
	}
}

func TestLateMemberIsAwaitedOnceItDeals(t *testing.T) {
	c := nextEpoch(newChain(t, epochConfig(BN256, Exact, 4, 1)).finish())
	c.conducts[3] = during("keys", silent)
	c.runTo("complaints")
	c.conducts[3] = silent
	c.step()
	require.Equal(t, "complaints", c.phase())
	clear(c.conducts)
	require.Equal(t, 1, c.runTo("done"))
}

func TestFewVerdictsDoNotEndComplaintsEarly(t *testing.T) {
	c := nextEpoch(newChain(t, epochConfig(BN256, Exact, 7, 2)).finish())
	// Positions 0, 1, 3 and 5 alone give every row three dealers.
	seats := c.members[0].attempt.seats
	c.conducts[seats[2]], c.conducts[seats[4]], c.conducts[seats[6]] = silent, silent, silent
	c.runTo("complaints")
	require.Equal(t, 19, c.runTo("done"), "four verdicts are all that is awaited, but no quorum")
}

func TestWantsOnlyTheFirstMessageOfThePhase(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 4, 1))
	dkg, body := c.members[0], c.members[1].Outgoing()
	edited := func(edit func(*cryptov1.Envelope)) Contribution {
		var envelope cryptov1.Envelope
		require.NoError(t, envelope.Unmarshal(body))
		edit(&envelope)
		return Contribution{Seat: 1, Body: marshal(&envelope)}
	}
	unwanted := map[string]Contribution{
		"empty":         {Seat: 1},
		"garbage":       {Seat: 1, Body: []byte{0xff, 0xff}},
		"negative seat": {Seat: -1, Body: body},
		"unknown seat":  {Seat: 4, Body: body},
		"version":       edited(func(e *cryptov1.Envelope) { e.Version++ }),
		"attempt":       edited(func(e *cryptov1.Envelope) { e.Attempt++ }),
		"phase":         edited(func(e *cryptov1.Envelope) { e.Phase++ }),
		"size":          edited(func(e *cryptov1.Envelope) { e.Payload = make([]byte, 300) }),
	}
	for name, contribution := range unwanted {
		require.False(t, dkg.Wants(contribution), name)
		c.finalize(contribution)
		require.True(t, dkg.Wants(Contribution{Seat: 1, Body: body}), name)
	}

	other := c.configs[1]
	other.Secrets = c.configs[2].Secrets
	second := Contribution{Seat: 1, Body: startDKG(t, other).Outgoing()}
	c.finalize(Contribution{Seat: 1, Body: body}, second)
	require.False(t, dkg.Wants(second))
	require.Nil(t, c.members[1].Outgoing())
	c.finish().requireSigns(c.shares(0))
}

func TestLargestMessagesFit(t *testing.T) {
	c, err := newCommittee(epochConfig(BN256, Exact, maxMembers, (maxMembers-1)/3))
	require.NoError(t, err)
	a := &attempt{committee: c, number: 1<<32 - 1}
	key, proof := make([]byte, 32), make([]byte, 64)
	complaint := &cryptov1.Complaint{Dealer: maxMembers - 1, SharedPoint: key, Proof: proof}
	for phase, body := range map[cryptov1.Phase]func() []byte{
		cryptov1.Phase_PHASE_DEALING: func() []byte {
			return a.seal(&cryptov1.Dealing{
				Commitments: make([]byte, 128*c.matrix.Shape().DealersPerRow()), CommitmentsProof: proof,
				EphemeralKey: key, EphemeralProof: proof, Shares: make([]byte, 32*maxMembers),
			})
		},
		cryptov1.Phase_PHASE_COMPLAINTS: func() []byte {
			return a.seal(&cryptov1.Verdict{Complaints: slices.Repeat([]*cryptov1.Complaint{complaint}, maxMembers)})
		},
	} {
		a.phase = phase
		require.LessOrEqual(t, len(body()), c.sizeLimit(phase))
		require.LessOrEqual(t, c.sizeLimit(phase), MaxContributionBytes)
	}
}

func TestBadConfigurationsNameTheCause(t *testing.T) {
	for want, edit := range map[string]func(*DKGConfig){
		"unknown curve":         func(c *DKGConfig) { c.Curve = "" },
		"unknown band":          func(c *DKGConfig) { c.Band = "dense" },
		"has 0 members":         func(c *DKGConfig) { c.N = 0 },
		"has 2049 members":      func(c *DKGConfig) { c.N = 2049 },
		"faults, not 2":         func(c *DKGConfig) { c.F = 2 },
		"seat 4 is outside":     func(c *DKGConfig) { c.Seat = 4 },
		"context is empty":      func(c *DKGConfig) { c.Context = nil },
		"got 1 carried keys":    func(c *DKGConfig) { c.CarriedKeys = [][]byte{nil} },
		"carried key of seat 1": func(c *DKGConfig) { c.CarriedKeys = [][]byte{nil, make([]byte, 32), nil, nil} },
		"needs an encryption":   func(c *DKGConfig) { c.Secrets = nil },
		"secret has 1 bytes":    func(c *DKGConfig) { c.Secrets = [][]byte{{1}} },
		"secret has version 2":  func(c *DKGConfig) { c.Secrets[0][0] = 2 },
		"needs a source":        func(c *DKGConfig) { c.Rand = nil },
		"reading randomness":    func(c *DKGConfig) { c.Rand = bytes.NewReader(nil) },
	} {
		config := memberConfig(t, epochConfig(BN256, Exact, 4, 1), 0)
		edit(&config)
		_, err := NewDKG(config)
		require.ErrorContains(t, err, want)
	}
	_, err := NewEncryptionSecret(bytes.NewReader([]byte{1}))
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestSparseBandMayNeedMoreThanAQuorum(t *testing.T) {
	t.Parallel()
	const n, f = 31, 10 // The smallest committee whose band is narrower than f+1.
	c := newChain(t, epochConfig(BN256, Sparse, n, f)).finish()
	seats, width := c.key().seats, c.key().matrix.Shape().Width
	require.LessOrEqual(t, width, f)

	_, bad, err := c.key().Combine(message, c.shares(seats[:width]...))
	require.ErrorIs(t, err, ErrTooFewShares, "the whole of the first band is absent")
	require.Empty(t, bad)
	c.requireSigns(c.shares(seats[1], seats[4], seats[7], seats[10], seats[13], seats[16], seats[19]))
}
