package driver

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// proofBy makes a header final with the votes of some validators, by their place in the genesis file.
func (r *rig) proofBy(h *pb.Header, validators ...int) *pb.FinalityProof {
	child := &pb.Header{Version: h.Version, Epoch: h.Epoch, Height: h.Height + 1, ParentHash: consensus.HashHeader(h)}
	c := &pb.Certificate{Epoch: h.Epoch, Height: child.Height, BlockHash: consensus.HashHeader(child)}
	for _, v := range validators {
		c.Listed = append(c.Listed, &pb.SeatSignature{
			Seat: uint32(r.seatOf(v)), Signature: r.sign(r.keys[v], r.epoch.VoteBytes(c.Height, 0, c.BlockHash)),
		})
	}
	slices.SortFunc(c.Listed, func(a, b *pb.SeatSignature) int { return cmp.Compare(a.Seat, b.Seat) })
	return &pb.FinalityProof{Header: h, Child: child, Certificate: c}
}

func (r *rig) seatOf(validator int) int { return r.epoch.Seat(r.keys[validator].PubKey().Address()) }

func update(validator int, power int64) abcitypes.ValidatorUpdate {
	return abcitypes.Ed25519ValidatorUpdate(keyOf(validator).PubKey().Bytes(), power)
}

func powersOf(committee []*pb.Member) (powers []int64) {
	for _, m := range committee {
		powers = append(powers, m.Power)
	}
	return powers
}

// Neither a block with forged evidence nor a false app hash becomes final on their word.
func TestThreePercentOfTheStakeFinalizesNothing(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		r := rigOf(t, inMemory(), func(c *Config) { c.Pipelined = pipelined }, 97, 1, 1, 1)
		r.commit("a=1")
		header, _ := r.propose()
		require.ErrorContains(t, r.epoch.VerifyProof(r.proofBy(header, 1, 2, 3)), "hold 3 of 100")
		require.NoError(t, r.epoch.VerifyProof(r.proofBy(header, 0)))
	})
}

func TestCompatibleModeSeatsEveryValidator(t *testing.T) {
	for pipelined, seats := range map[bool]int{true: 2, false: 4} {
		r := rigOf(t, inMemory(), func(c *Config) { c.Pipelined, c.MaxValidators, c.EpochLength = pipelined, 2, 1 }, 40, 30, 20, 10)
		require.Len(t, r.epoch.Committee(), seats)
		r.step()
		r.nextEpoch()
		require.Len(t, r.epoch.Committee(), seats)
	}
}

func TestEachBlockIsVotedOnWithCometBFTsPowers(t *testing.T) {
	app := newFlaky()
	r := rigOf(t, Target{App: app}, nil, 400, 300, 290, 100)
	powers, random, changed := powersOf(r.epoch.Committee()), rand.New(rand.NewPCG(1, 2)), 0
	for height := int64(1); height <= 30; height++ {
		set, err := r.config.States.LoadValidators(height)
		require.NoError(t, err)
		for seat, m := range r.epoch.Committee() {
			_, v := set.GetByAddress(m.Address)
			require.Equal(t, v.VotingPower, powers[seat], "height %d", height)
		}
		app.updates = []abcitypes.ValidatorUpdate{update(1+random.IntN(2), 250+random.Int64N(100))}
		r.step()
		for _, change := range r.branch().Tip.PowerChanges {
			powers[change.Seat] = change.Power
			changed++
		}
		r.carry()
		require.Nil(t, r.closing())
	}
	require.Greater(t, changed, 25)
}

func TestVotersCheckTheDeclaredPowers(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		app := newFlaky()
		r := rigOf(t, Target{App: app}, func(c *Config) { c.Pipelined = pipelined }, 70, 20, 10)
		app.updates = []abcitypes.ValidatorUpdate{update(2, 11)}
		r.commit()
		header, payload := r.propose()
		require.NoError(t, r.judge(header, payload))
		wrong := [][]*pb.PowerChange{{{Seat: 2, Power: 12}}, {{Seat: 1, Power: 11}}, {{Seat: 2, Power: 11}}}
		if !pipelined {
			require.Equal(t, wrong[2], header.PowerChanges)
			wrong[2] = nil
		}
		for _, header.PowerChanges = range wrong {
			require.ErrorContains(t, r.judge(header, payload), "powers")
		}
		if !pipelined {
			require.ErrorIs(t, r.finalizeAlone(header, payload), context.Canceled)
			require.EqualValues(t, 1, r.key.LastSignState.Height)
		}
	})
}

func TestOtherMembersOrFarPowersTakeANewEpoch(t *testing.T) {
	for name, c := range map[string]struct {
		update abcitypes.ValidatorUpdate
		want   []int64
	}{
		"one joins":        {update(3, 5), []int64{70, 20, 10, 5}},
		"one leaves":       {update(2, 0), []int64{70, 20}},
		"most stake moves": {update(2, 900), []int64{900, 70, 20}},
	} {
		app := newFlaky()
		r := rigOf(t, Target{App: app}, nil, 70, 20, 10)
		app.updates = []abcitypes.ValidatorUpdate{c.update}
		r.commit()
		r.commit()
		require.Empty(t, r.branch().Tip.PowerChanges, name)
		require.ErrorIs(t, r.judge(r.headerFor(consensus.Content{Execution: r.branch().Tip.Execution}), r.rehash(pb.Payload{})), ErrRejected)
		r.nextEpoch()
		require.Equal(t, c.want, powersOf(r.epoch.Committee()), name)
		require.EqualValues(t, 3, r.epoch.StartHeight())
	}
}

// anyKey takes any bytes for a group key.
type anyKey struct{ consensus.BLS }

func (anyKey) GroupKey([]byte) (consensus.Verifier, error) { return keyOf(0).PubKey(), nil }

func TestAKeyThatNoLongerHoldsEndsTheEpochButNotOften(t *testing.T) {
	app := newFlaky()
	r := rigOf(t, Target{App: app}, nil, 10, 10, 10, 10)
	announceAt := func(height uint64) {
		var err error
		r.epoch, err = consensus.NewEpoch(consensus.Chain{ID: "rig", Scheme: anyKey{}}, &pb.EpochRecord{
			Opening: r.epoch.Record().Opening, Key: &pb.FinalityProof{Header: &pb.Header{Height: height}},
		})
		require.NoError(t, err)
	}
	announceAt(1)
	app.updates = []abcitypes.ValidatorUpdate{update(0, 20)}
	for range 100 {
		r.step()
	}
	r.carry()
	announceAt(r.Height())
	require.Nil(t, r.closing(), "the key is not final yet")
	announceAt(1)
	r.nextEpoch()
	require.Equal(t, []int64{20, 10, 10, 10}, powersOf(r.epoch.Committee()))

	announceAt(r.Height() + 1)
	for range 101 {
		r.step()
	}
}

type recordingCourier struct {
	noCourier
	sent func(validator []byte)
}

func (c recordingCourier) SendPrecommit(validator, _ []byte) { c.sent(validator) }

func TestPrecommitsLookForACollectorByStake(t *testing.T) {
	r := rigOf(t, inMemory(), nil, append([]int64{1, 1e9, 1e9, 1e9, 1e9}, slices.Repeat([]int64{1}, 20)...)...)
	r.config.Consensus.TimeoutPropose = 3 * time.Millisecond
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var seats []int
	require.NoError(t, r.Attach(r.pool, recordingCourier{sent: func(validator []byte) {
		if seats = append(seats, r.epoch.Seat(validator)); len(seats) == 12 {
			cancel()
		}
	}}))
	header, payload := r.propose()
	require.ErrorIs(t, r.finalizeIn(ctx, header, payload), context.Canceled)
	require.Equal(t, []int{0, 1, 2, 3}, slices.Compact(slices.Sorted(slices.Values(seats))))
}

func TestACommitTakesOverTwoThirdsOfTheStake(t *testing.T) {
	for _, c := range []struct {
		powers []int64
		enough bool
	}{{[]int64{2, 1}, false}, {[]int64{3, 1}, true}, {[]int64{3, 2}, false}, {[]int64{200, 100}, false}, {[]int64{201, 100}, true}} {
		r := rigOf(t, inMemory(), nil, c.powers...)
		require.Equal(t, c.enough, r.finalizeAlone(r.propose()) == nil, c.powers)
		if c.enough {
			r.commit() // CometBFT's own check of the last commit
		}
	}
}
