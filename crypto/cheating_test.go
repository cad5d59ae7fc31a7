package crypto

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/transcript"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

func editDealing(tb testing.TB, edit func(dkg *DKG, dealing *cryptov1.Dealing)) conduct {
	return during("dealing", func(dkg *DKG, honest []byte) []byte {
		var dealing cryptov1.Dealing
		unwrap(tb, honest, &dealing)
		edit(dkg, &dealing)
		return dkg.attempt.seal(&dealing)
	})
}

// shiftShare adds errors to the first shares of a position, if the dealer owes any.
func shiftShare(tb testing.TB, position int, by ...int64) conduct {
	return editDealing(tb, func(dkg *DKG, dealing *cryptov1.Dealing) {
		a, g2, rest := dkg.attempt, dkg.attempt.curve.G2(), dealing.Shares
		for _, recipient := range a.recipients(a.run(dkg.member.position)) {
			for i := range a.held(recipient) {
				if recipient == position && i < len(by) {
					cipher := g2.Scalar().SetBytes(rest[:32])
					copy(rest, curve.Encode(cipher.Add(cipher, g2.Scalar().SetInt64(by[i]))))
				}
				rest = rest[32:]
			}
		}
	})
}

func spoilShares(tb testing.TB) conduct {
	return editDealing(tb, func(_ *DKG, dealing *cryptov1.Dealing) { clear(dealing.Shares) })
}

// rivalDealing is a valid dealing by the next position.
func rivalDealing(dkg *DKG) *cryptov1.Dealing {
	return dkg.attempt.deal((dkg.member.position+1)%len(dkg.attempt.seats), transcript.New("rival"))
}

func TestCompletesWithCheatingDealers(t *testing.T) {
	edit := func(change func(*cryptov1.Dealing)) conduct {
		return editDealing(t, func(_ *DKG, dealing *cryptov1.Dealing) { change(dealing) })
	}
	cheats := map[string]conduct{
		"all shares bad":      spoilShares(t),
		"one share bad":       shiftShare(t, 4, 1),
		"share missing":       edit(func(d *cryptov1.Dealing) { d.Shares = d.Shares[32:] }),
		"share unreduced":     edit(func(d *cryptov1.Dealing) { d.Shares[0] = 0xff }),
		"commitment missing":  edit(func(d *cryptov1.Dealing) { d.Commitments = d.Commitments[128:] }),
		"commitment infinite": edit(func(d *cryptov1.Dealing) { clear(d.Commitments[:128]) }),
		"commitment invalid":  edit(func(d *cryptov1.Dealing) { d.Commitments[127] ^= 1 }),
		"proof missing":       edit(func(d *cryptov1.Dealing) { d.CommitmentsProof = nil }),
		"commitment borrowed": editDealing(t, func(dkg *DKG, d *cryptov1.Dealing) {
			copy(d.Commitments[:128], rivalDealing(dkg).Commitments)
		}),
		"ephemeral key borrowed": editDealing(t, func(dkg *DKG, d *cryptov1.Dealing) {
			rival := rivalDealing(dkg)
			d.EphemeralKey, d.EphemeralProof = rival.EphemeralKey, rival.EphemeralProof
		}),
		"another attempt's dealing": editDealing(t, func(dkg *DKG, d *cryptov1.Dealing) {
			other := newAttempt(dkg.attempt.committee, 1, dkg.attempt.keys)
			*d = *other.deal(dkg.member.position, transcript.New("other"))
		}),
	}
	// The settings take turns, since no cheat is particular to one.
	names := slices.Sorted(maps.Keys(cheats))
	for i, name := range names {
		config := epochConfig(curves[i/2%2], bands[i%2], 7, 2)
		t.Run(fmt.Sprintf("%s/%s/%s", name, config.Curve, config.Band), func(t *testing.T) {
			t.Parallel()
			c := newChain(t, config)
			cheaters := c.members[0].attempt.seats[1:3]
			for _, seat := range cheaters {
				c.conducts[seat] = cheats[name]
			}
			c.runTo("complaints")
			needsComplaint := name == "all shares bad" || name == "one share bad"
			require.Equal(t, needsComplaint, c.qualified(cheaters[0]))
			require.ElementsMatch(t, cheaters, disqualifiedAfterVerdicts(c))
			c.finish().requireSigns(c.shares(cheaters...))
		})
	}
}

// disqualifiedAfterVerdicts puts every verdict on the chain, and returns the
// seats that are left with no dealing standing.
func disqualifiedAfterVerdicts(c *chain) []int {
	watcher := c.replay(c.public).attempt
	c.step()
	for _, contribution := range c.blocks[len(c.blocks)-1].contributions {
		payload, ok := watcher.unseal(contribution)
		require.True(c.tb, ok)
		require.NoError(c.tb, watcher.receive(watcher.positions[contribution.Seat], payload))
	}
	return slices.DeleteFunc(sequence(c.public.N), func(seat int) bool {
		return watcher.dealings[watcher.positions[seat]] != nil
	})
}

func TestErrorsThatCancelAreBothFound(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 7, 2))
	seats := c.members[0].attempt.seats
	c.conducts[seats[1]], c.conducts[seats[2]] = shiftShare(t, 4, 1), shiftShare(t, 4, -1)
	c.runTo("complaints")
	require.ElementsMatch(t, seats[1:3], disqualifiedAfterVerdicts(c))
}

func TestBadShareWithoutComplaintLeavesNoShare(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 5, 1))
	seats := c.members[0].attempt.seats
	c.conducts[seats[1]], c.conducts[seats[2]] = shiftShare(t, 2, 1), during("complaints", silent)
	c.finish().requireSigns(c.shares(seats[2]))
	require.Nil(t, c.members[seats[2]].Result().SignShare(message))
}

func TestFalseComplaintsAreIgnored(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 5, 1))
	c.runTo("complaints")
	accuser := c.members[c.members[0].attempt.seats[0]]
	a, self := accuser.attempt, accuser.member
	secret, openings := self.openShares(a)
	opened := openings[0]
	withShared := func(shared []byte) *cryptov1.Complaint {
		complaint := a.complain(0, secret, opened)
		complaint.SharedPoint = shared
		return complaint
	}
	wrong := opened
	wrong.shared = exchange.Point().Base()

	honestKey := newChain(t, c.public).finish().key().GroupKey()
	for want, complaint := range map[string]*cryptov1.Complaint{
		"is good":             a.complain(0, secret, opened),
		"proof does not hold": a.complain(0, secret, wrong),
		"outside the prime":   withShared(make([]byte, 32)),
		"got 0 bytes":         withShared(nil),
		"owed position 0 no":  {Dealer: 1},
		"in a committee of 5": {Dealer: 1<<32 - 1},
		"proof has 0 bytes":   {Dealer: uint32(opened.dealt.dealer), SharedPoint: curve.Encode(opened.shared)},
	} {
		verdict := &cryptov1.Verdict{Complaints: []*cryptov1.Complaint{complaint}}
		require.ErrorContains(t, c.replay(c.public).attempt.receive(0, marshal(verdict)), want)

		dkg := c.replay(c.public)
		contributions := []Contribution{{Seat: a.seats[0], Body: a.seal(verdict)}}
		for seat, member := range c.members {
			contributions = append(contributions, Contribution{Seat: seat, Body: member.Outgoing()})
		}
		dkg.Apply(c.now(), contributions)
		require.Equal(t, honestKey, dkg.Result().GroupKey(), want)
	}
}

func TestBorrowedKeysAreRefused(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 7, 2))
	elsewhere := c.configs[2]
	elsewhere.Context = []byte("another chain")
	neighbours, foreign := c.members[0].Outgoing(), startDKG(t, elsewhere).Outgoing()
	c.conducts[1] = during("keys", func(*DKG, []byte) []byte { return neighbours })
	c.conducts[2] = during("keys", func(*DKG, []byte) []byte { return foreign })

	require.Equal(t, 1, c.runTo("dealing"), "an invalid message uses up the seat's turn")
	keys := c.members[0].EncryptionKeys()
	require.Nil(t, keys[1])
	require.Nil(t, keys[2])
	c.finish().requireSigns(c.shares(1, 2))
}
