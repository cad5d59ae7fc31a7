package crypto

import (
	"math/bits"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

// unevenStakes fall, so seats are positions. The first three hold the least
// quorum, the first alone is within the faulty bound, and the last has no share.
var unevenStakes = []int64{300, 250, 200, 130, 110, 10}

func allot(tb testing.TB, stakes []int64, divisor int) *Allotment {
	tb.Helper()
	allotment, err := Allot(stakes, divisor)
	require.NoError(tb, err)
	return allotment
}

func weightedConfig(tb testing.TB, name Curve, stakes []int64, divisor int) DKGConfig {
	config := epochConfig(name, "", len(stakes), 0)
	config.Allotment = allot(tb, stakes, divisor)
	return config
}

func unevenChain(tb testing.TB) *chain {
	return newChain(tb, weightedConfig(tb, BN256, unevenStakes, 3))
}

// seatsIn lists the seats in a set held as bits.
func seatsIn(set uint) []int {
	var seats []int
	for ; set != 0; set &= set - 1 {
		seats = append(seats, bits.TrailingZeros(set))
	}
	return seats
}

// dealers returns the seats whose dealings stand.
func (c *chain) dealers() []int {
	return slices.DeleteFunc(sequence(c.public.N), func(seat int) bool { return !c.qualified(seat) })
}

func TestWeightedKeySignsByShares(t *testing.T) {
	for name, config := range map[string]DKGConfig{
		"bn256":     weightedConfig(t, BN256, unevenStakes, 3),
		"bn254":     weightedConfig(t, BN254, []int64{1, 20, 60, 25, 30}, 4),
		"one giant": weightedConfig(t, BN256, []int64{1, 97, 1, 1}, 3),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, allotment := newChain(t, config), config.Allotment
			require.Equal(t, 3, c.runTo("done"))
			all := c.finish().shares()
			for seat, share := range all {
				require.Len(t, share.Signature, 64*allotment.Shares(seat))
			}
			want, watcher := c.requireSigns(all), c.replay(c.public).Result()
			require.Nil(t, watcher.SignShare(message))
			require.Equal(t, all[2].Signature, c.replay(c.configs[2]).Result().SignShare(message), "after a restart")

			for set := range uint(1) << config.N {
				var shares []Share
				held := 0
				for _, seat := range seatsIn(set) {
					shares, held = append(shares, all[seat]), held+allotment.Shares(seat)
				}
				signature, bad, err := watcher.Combine(message, shares)
				require.Empty(t, bad)
				if held >= allotment.Threshold() {
					require.Equal(t, want, signature)
				} else {
					require.ErrorIs(t, err, ErrTooFewShares)
				}
			}
		})
	}
}

func TestWeightedCombineNamesBadSeats(t *testing.T) {
	for _, name := range curves {
		requireBadSeatsNamed(t, newChain(t, weightedConfig(t, name, unevenStakes, 3)).finish())
	}
}

func requireBadSeatsNamed(t *testing.T, c *chain) {
	good, g1 := c.shares(), c.key().curve.G1()
	want := c.requireSigns(good)
	own := good[0].Signature
	require.Greater(t, len(own), 64)
	require.Nil(t, good[5].Signature)
	moved := func(encoded []byte, by int64) []byte {
		point, err := curve.DecodePoint(g1, encoded[:64])
		require.NoError(t, err)
		return curve.Encode(point.Add(point, g1.Point().Mul(g1.Scalar().SetInt64(by), nil)))
	}
	for name, signature := range map[string][]byte{
		"last wrong":         slices.Concat(own[:len(own)-64], want),
		"swapped":            slices.Concat(own[64:], own[:64]),
		"errors that cancel": slices.Concat(moved(own, 1), moved(own[64:], -1), own[128:]),
		"one missing":        own[64:],
		"one extra":          slices.Concat(own, own[:64]),
		"infinite":           slices.Concat(own[:len(own)-64], make([]byte, 64)),
		"other message":      c.key().SignShare([]byte("another vote")),
	} {
		shares := slices.Clone(good)
		shares[0].Signature = signature
		combined, bad, err := c.key().Combine(message, shares)
		require.NoError(t, err, name)
		require.Equal(t, want, combined, name)
		require.Equal(t, []int{0}, bad, name)
	}

	for _, seat := range []int{1, 2, 4} {
		good[seat].Signature = c.members[seat].Result().SignShare([]byte("another vote"))
	}
	good[5].Signature = want
	_, bad, err := c.key().Combine(message, good)
	require.ErrorIs(t, err, ErrTooFewShares)
	require.Equal(t, []int{1, 2, 4, 5}, bad)
}

func TestOnlyTheHeaviestQuorumDeals(t *testing.T) {
	c := unevenChain(t)
	c.runTo("dealing")
	uninvited := c.members[3]
	require.Nil(t, uninvited.Outgoing())
	eager := Contribution{Seat: 3, Body: uninvited.member.message(uninvited.attempt)}
	require.False(t, c.members[0].Wants(eager))
	c.finalize(eager)
	require.Equal(t, 1, c.runTo("complaints"))
	require.Equal(t, []int{0, 1, 2}, c.dealers())
	require.Nil(t, c.members[5].Outgoing(), "a member with no share has no verdict")
}

func TestOthersDealInPlaceOfAFailedDealer(t *testing.T) {
	garbled := editDealing(t, func(_ *DKG, d *cryptov1.Dealing) { d.Shares = d.Shares[32:] })
	for name, want := range map[string]struct {
		conduct conduct
		blocks  int
	}{
		"down":     {silent, 1},
		"garbled":  {garbled, 2},
		"withheld": {during("dealing", silent), patienceBlocks + 3/2 + 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := unevenChain(t)
			c.conducts[0] = want.conduct
			c.runTo("dealing")
			require.Equal(t, want.blocks, c.runTo("complaints"))
			require.Equal(t, []int{1, 2, 3, 4}, c.dealers())
			c.finish().requireSigns(c.shares(0))
		})
	}
}

func TestDealersShortOfAQuorumMakeNoKey(t *testing.T) {
	c := newChain(t, weightedConfig(t, BN256, []int64{300, 250, 200, 139, 111}, 3))
	// The rest hold 661, and a quorum is 667.
	c.conducts[2], c.conducts[3] = during("dealing", silent), during("dealing", silent)
	c.runTo("dealing")
	for c.phase() == "dealing" {
		c.step()
	}
	require.Equal(t, "keys", c.phase())
	clear(c.conducts)
	c.finish().requireSigns(c.shares())
}

func TestWeightedDKGWaitsForKeysThatCanSign(t *testing.T) {
	c := unevenChain(t)
	c.conducts[0], c.conducts[1] = silent, silent
	for range 60 {
		c.step()
	}
	require.Equal(t, "keys", c.phase())
	delete(c.conducts, 1)
	c.finish().requireSigns(c.shares(0))
}

func TestCheatsCostAtMostTwoAttempts(t *testing.T) {
	// Each cheat in turn is the last that a quorum needs.
	c := newChain(t, weightedConfig(t, BN256, []int64{310, 300, 70, 69, 68, 62, 61, 60}, 3))
	c.conducts[2], c.conducts[3], c.conducts[4] = spoilShares(t), shiftShare(t, 0, 0, 1), shiftShare(t, 1, 1, -1)
	for number, dealers := range [][]int{{0, 1, 2}, {0, 1, 3}, {0, 1, 4, 5, 6, 7}} {
		c.runTo("complaints")
		require.EqualValues(t, number, c.members[0].attempt.number)
		require.Equal(t, dealers, c.dealers())
		c.step()
	}
	require.Equal(t, "done", c.phase())
	c.finish().requireSigns(c.shares())
}

func TestWeightedFalseComplaintIsIgnored(t *testing.T) {
	c := unevenChain(t)
	c.runTo("complaints")
	a, accuser := c.members[1].attempt, c.members[1].member
	secret, openings := accuser.openShares(a)
	verdict := &cryptov1.Verdict{Complaints: []*cryptov1.Complaint{a.complain(1, secret, openings[0])}}
	require.ErrorContains(t, a.receiveVerdict(1, marshal(verdict)), "is good")
	require.Len(t, a.qualified(), 3)
}

func TestErrorsAimedAtThePublicCheckAreFound(t *testing.T) {
	c := unevenChain(t)
	c.conducts[1] = editDealing(t, func(dkg *DKG, d *cryptov1.Dealing) {
		// These errors cancel under the weights that the honest dealing would get.
		a, g2 := fork(dkg).attempt, dkg.attempt.curve.G2()
		require.NoError(t, a.receiveDealing(1, marshal(d)))
		mix := a.dealings[1].entropy(0).Label("mix").Weights(g2, a.held(0))
		copy(d.Shares, curve.Encode(g2.Scalar().Add(a.dealings[1].ciphers[0][0], mix[1])))
		copy(d.Shares[32:], curve.Encode(g2.Scalar().Sub(a.dealings[1].ciphers[0][1], mix[0])))
	})
	c.runTo("complaints")
	c.step()
	require.True(t, c.members[2].attempt.cheated[1])
}

func TestOneBadShareWithoutComplaintLeavesNone(t *testing.T) {
	c := unevenChain(t)
	c.conducts[1], c.conducts[0] = shiftShare(t, 0, 0, 1), during("complaints", silent)
	c.finish().requireSigns(c.shares(0))
	require.Nil(t, c.key().SignShare(message))
}

func TestMessagesAreBoundToTheAllotment(t *testing.T) {
	c := unevenChain(t)
	banded := startDKG(t, memberConfig(t, epochConfig(BN256, Exact, 6, 1), 0))
	require.False(t, c.members[1].Wants(Contribution{Seat: 0, Body: banded.Outgoing()}))
	require.False(t, banded.Wants(Contribution{Seat: 0, Body: c.members[0].Outgoing()}))

	other := startDKG(t, memberConfig(t, weightedConfig(t, BN256, append([]int64{301}, unevenStakes[1:]...), 3), 0))
	c.finalize(Contribution{Seat: 0, Body: other.Outgoing()}, Contribution{Seat: 1, Body: c.members[1].Outgoing()})
	require.Nil(t, c.members[1].EncryptionKeys()[0])
	require.NotNil(t, c.members[1].EncryptionKeys()[1])
}

func TestLargestWeightedDealingFits(t *testing.T) {
	rows, shares := make([]byte, maxShares*curve.G2Bytes), make([]byte, maxShares*curve.ScalarBytes)
	allotment := &Allotment{stakes: []int64{2, 1}, shares: []int{maxShares, 0}, dealt: maxShares, threshold: maxShares}
	config := epochConfig(BN256, "", 2, 0)
	config.Allotment = allotment
	a := startDKG(t, config).attempt
	a.number, a.phase = 1<<32-1, cryptov1.Phase_PHASE_DEALING
	body := a.seal(&cryptov1.Dealing{
		Commitments: rows, Shares: shares, CommitmentsProof: rows[:64], EphemeralKey: rows[:32], EphemeralProof: rows[:64],
	})
	require.LessOrEqual(t, len(body), a.sizeLimit(a.phase))
	require.LessOrEqual(t, a.sizeLimit(a.phase), MaxContributionBytes)
}
