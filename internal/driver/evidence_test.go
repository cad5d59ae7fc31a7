package driver

import (
	"errors"
	"math"
	"slices"
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func TestCometEvidenceCannotPardonAnother(t *testing.T) {
	app := newFlaky()
	r := rigOf(t, Target{App: app}, nil, 1001, 1000, 999, 5)
	r.step()
	fault := r.doubleVoteBy(1, 1, 0)
	require.True(t, r.accuse(fault))
	_, payload := r.propose()
	require.NoError(t, r.restart(r.target)) // which empties the pool

	require.NoError(t, r.config.CometEvidence.AddEvidence(r.cometDoubleVote(3, math.MaxInt32, payload.Charges[0].Fault)))
	r.step()
	require.True(t, r.accuse(fault))
	r.step()
	require.Equal(t, []int64{5, 1000}, app.told())
}

func TestCometEvidenceCannotPardonAFaultAtAnotherPower(t *testing.T) {
	app := newFlaky()
	r := rigOf(t, Target{App: app}, nil, 3000, 5)
	app.updates = []abcitypes.ValidatorUpdate{update(1, 400)}
	for range 4 {
		r.commit()
	}
	require.True(t, r.accuse(r.doubleVoteBy(1, 4, 0)))
	_, payload := r.propose()
	require.NoError(t, r.config.CometEvidence.AddEvidence(r.cometDoubleVote(1, math.MaxInt32, payload.Charges[0].Fault)))
	for range 3 {
		r.commit()
	}
	require.Equal(t, []int64{5, 400}, app.told())
}

func TestAFaultRecordedWithoutItsValidatorStaysCharged(t *testing.T) {
	r := newRig(t, true, inMemory())
	r.commit()
	require.True(t, r.accuse(doubleVote(r, 0)))
	_, payload := r.propose()
	require.NoError(t, r.config.BlockDB.Set(append([]byte("linsbft/evidence/"), payload.Charges[0].Fault...), []byte{1}))
	require.NoError(t, r.restart(r.target))
	require.False(t, r.accuse(doubleVote(r, 0)))
}

// badProposal is true evidence against the first validator, with a header of its choosing.
func badProposal(r *rig, round uint32, h *pb.Header) *pb.Evidence {
	h.Height, h.ParentCertificate = 1, &pb.Certificate{}
	hash := consensus.HashHeader(h)
	ev := &pb.Evidence{
		Kind: pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE, Epoch: 1, Height: 1, Round: round, Header: h,
		FirstHash: hash, FirstSignature: r.sign(r.keys[0], r.epoch.ProposalBytes(1, round, hash)),
	}
	require.NoError(r.t, r.epoch.VerifyEvidence(ev))
	return ev
}

func TestPaddedEvidenceIsRefusedOnArrivalAndInABlock(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		app := newFlaky()
		r := newRig(t, pipelined, Target{App: app})
		r.commit()
		for _, h := range []*pb.Header{
			{Seed: make([]byte, r.Progress().State.ConsensusParams.Evidence.MaxBytes-150)},
			{PassedOver: slices.Repeat([]*pb.PassedOver{{}}, 1<<18-4)},
			{NextCommittee: slices.Repeat([]*pb.Member{{}}, 2000)},
		} {
			ev := badProposal(r, 0, h)
			_, err := r.AddEvidence(r, ev)
			require.ErrorContains(t, err, "above the limit")
			header, payload := r.propose()
			require.ErrorContains(t, r.judge(header, r.rehash(pb.Payload{Frame: payload.Frame, Charges: []*pb.Charge{{Evidence: ev}}})), "above the limit")
		}
		require.True(t, r.accuse(doubleVote(r, 0)))
		r.commit()
		require.Len(t, app.misbehavior, 1)
	})
}

func TestAllEvidenceThatIsHeldGetsCharged(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		for _, limit := range []int{600, 2000, 1 << 20} {
			app := newFlaky()
			r := newRig(t, pipelined, Target{App: app})
			r.setParams(func(p *types.ConsensusParams) { p.Evidence.MaxBytes = int64(limit) })
			r.commit()
			held := 0
			// From too large to just small enough.
			for size := min(limit, limits.MaxEvidenceBytes); size > 0 && held < 2; size -= 7 {
				if fresh, _ := r.AddEvidence(r, badProposal(r, uint32(held), &pb.Header{Seed: make([]byte, size)})); fresh {
					held++
				}
			}
			for range 2 {
				payload := r.step()
				decoded, err := limits.DecodePayload(payload.Encoded)
				require.NoError(t, err)
				require.Len(t, decoded.Charges, 1)
			}
			require.Len(t, app.misbehavior, 2)
			require.Empty(t, r.PendingEvidence())
		}
	})
}

func TestEvidenceAboutToExpireGivesWay(t *testing.T) {
	app := newFlaky()
	r := newRig(t, true, Target{App: app})
	r.setParams(func(p *types.ConsensusParams) { p.Evidence.MaxAgeNumBlocks, p.Evidence.MaxAgeDuration = 4, 1 })
	for range 5 {
		r.commit()
	}
	require.True(t, r.accuse(r.doubleVoteBy(0, 1, 0)))
	require.True(t, r.accuse(r.doubleVoteBy(0, 1, 1)))
	require.False(t, r.accuse(r.doubleVoteBy(0, 2, 0)), "it is little younger")
	require.True(t, r.accuse(r.doubleVoteBy(0, 5, 0)))

	// The offender leads, and lets its old faults expire.
	header, _ := r.propose()
	require.NoError(t, r.finalize(header, r.rehash(pb.Payload{})))
	r.commit()
	require.Len(t, app.misbehavior, 1)
	require.EqualValues(t, 5, app.misbehavior[0].Height)
	require.Empty(t, r.PendingEvidence())
}

func TestEvidenceIsJudgedAsOfTheLeadersExecution(t *testing.T) {
	r := newRig(t, true, inMemory())
	r.setParams(func(p *types.ConsensusParams) { p.Evidence.MaxAgeNumBlocks, p.Evidence.MaxAgeDuration = 2, 1 })
	for range 3 {
		r.commit()
	}
	inFlight, empty := r.propose()
	require.True(t, r.accuse(doubleVote(r, 0)))
	header, payload := r.propose()
	require.Len(t, payload.Charges, 1)
	// This voter has executed a block more than the leader, with which the evidence expired.
	require.NoError(t, r.finalize(inFlight, empty))
	header.Height, header.PayloadHeight = 5, 5
	require.NoError(t, r.judge(header, payload))
}

func TestABlockChargesAValidatorOnce(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		app := newFlaky()
		r := rigOf(t, Target{App: app}, func(c *Config) { c.Pipelined = pipelined }, 40, 30, 20, 10)
		r.step()
		require.True(t, r.accuse(r.doubleVoteBy(3, 1, 1)))
		header, other := r.propose()
		require.NoError(t, r.restart(r.target))
		for _, ev := range []*pb.Evidence{r.doubleVoteBy(3, 1, 0), r.doubleVoteBy(3, 1, 1), r.doubleVoteBy(2, 1, 0)} {
			require.True(t, r.accuse(ev))
		}
		_, payload := r.propose()
		twice := r.rehash(pb.Payload{Frame: payload.Frame, Charges: append(slices.Clone(payload.Charges), other.Charges...)})
		require.ErrorContains(t, r.judge(header, twice), "twice")
		r.step()
		require.Equal(t, []int64{10, 20}, app.told())
		r.step()
		require.Equal(t, []int64{10, 20, 10}, app.told())
	})
}

func TestAChargeWaitsForCometEvidenceAgainstTheSameValidator(t *testing.T) {
	app := newFlaky()
	r := rigOf(t, Target{App: app}, nil, 40, 30, 20, 10)
	r.step()
	require.True(t, r.accuse(r.doubleVoteBy(3, 1, 0)))
	header, payload := r.propose()
	own := r.cometDoubleVote(3, 0, hashOf(3))
	both := r.withEvidence(payload, append(types.EvidenceList{own}, charges.Mirrors(payload.Charges)...), payload.Charges...)
	require.ErrorContains(t, r.judge(header, both), "its other evidence accuses")

	require.NoError(t, r.config.CometEvidence.AddEvidence(own))
	require.Empty(t, r.step().Charges)
	require.Len(t, r.step().Charges, 1)
	require.Equal(t, []int64{10, 10}, app.told())
}

// A relay may know the key that makes the certificate false, and must not be blamed for it.
func TestEvidenceAboutAKeyStillToComeBlamesNoPeer(t *testing.T) {
	r := newRig(t, true, inMemory())
	r.commit()
	h := &pb.Header{Height: 1, ParentCertificate: &pb.Certificate{Height: 4, ThresholdSignature: []byte{1}}}
	hash := consensus.HashHeader(h)
	ev := &pb.Evidence{
		Kind: pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE, Epoch: 1, Height: 1, Header: h,
		FirstHash: hash, FirstSignature: r.sign(r.keys[0], r.epoch.ProposalBytes(1, 0, hash)),
	}
	require.False(t, r.accuse(ev))

	r.commit()
	var err error
	r.epoch, err = consensus.NewEpoch(consensus.Chain{ID: "rig", Scheme: anyKey{}}, &pb.EpochRecord{
		Opening: r.epoch.Record().Opening, Key: &pb.FinalityProof{Header: r.branch().Tip},
	})
	require.NoError(t, err)
	require.True(t, r.accuse(ev))
}

// Voters who began from a snapshot refuse a fault from before it, and the offender chooses the height.
func TestAChargeThatVotersRefuseSpoilsFewOfALeadersBlocks(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		r := rigOf(t, inMemory(), func(c *Config) { c.Pipelined = pipelined }, 97, 3)
		r.commit()
		require.True(t, r.accuse(r.doubleVoteBy(1, 1, 0)))
		var turns []int
		for turn := 1; turn <= 200; turn++ {
			if _, payload := r.propose(); len(payload.Charges) > 0 {
				turns = append(turns, turn)
			}
		}
		require.Equal(t, []int{1, 2, 3, 4, 8, 16, 32, 64, 128, 192}, turns)
		require.True(t, r.accuse(r.doubleVoteBy(1, 1, 1)))
		require.Len(t, r.step().Charges, 1, "another fault does not wait behind it")
	})
}

func TestANodeThatNeverLeadsStopsRepeatingDeadEvidence(t *testing.T) {
	r := newRig(t, true, inMemory())
	r.setParams(func(p *types.ConsensusParams) { p.Evidence.MaxAgeNumBlocks, p.Evidence.MaxAgeDuration = 2, 1 })
	r.commit()
	require.True(t, r.accuse(doubleVote(r, 0)))
	empty := r.rehash(pb.Payload{})
	for range 3 {
		require.Len(t, r.PendingEvidence(), 1)
		require.NoError(t, r.finalize(r.headerFor(consensus.Content{PayloadHash: empty.Hash}), empty))
	}
	require.Empty(t, r.PendingEvidence(), "it has expired")

	source, swapped := newRig(t, false, inMemory()), newRig(t, false, inMemory())
	source.commit()
	require.True(t, swapped.accuse(doubleVote(swapped, 0)))
	swapped.importBlock(source.asCometBFT(1))
	require.Empty(t, swapped.PendingEvidence(), "it is false on the chain from the new origin")
}

// pruned is a ledger without the blocks of its earlier epochs.
type pruned struct{ *rig }

func (p pruned) Header(height uint64) (*pb.Header, error) {
	if height <= p.epoch.Opening().Height {
		return nil, errors.New("not stored")
	}
	return p.rig.Header(height)
}

func TestPruningChangesNoCharge(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		r := rigOf(t, inMemory(), func(c *Config) { c.Pipelined, c.EpochLength = pipelined, 3 }, 97, 3)
		var faults []*pb.Evidence
		for range 3 {
			r.carry()
			r.commit()
		}
		for height := range uint64(8) {
			faults = append(faults, r.doubleVoteBy(1, 1+height, 0))
		}
		r.nextEpoch()
		var heights []int64
		for _, fault := range faults {
			require.NoError(t, r.restart(r.target))
			require.True(t, r.accuse(fault))
			header, payload := r.propose()
			heights = append(heights, payload.Charges[0].Height)
			b := r.branch()
			b.Ledger = pruned{r}
			require.NoError(t, r.Judge(t.Context(), b, header, payload))
		}
		require.Equal(t, []int64{1, 1, 1, 2, 2, 3, 3, 3}, heights)
	})
}

func TestBlocksPlacesAreKeptNoLongerThanEvidence(t *testing.T) {
	r := newRig(t, true, inMemory())
	r.setParams(func(p *types.ConsensusParams) { p.Evidence.MaxAgeNumBlocks, p.Evidence.MaxAgeDuration = 2, 1 })
	for range 2 {
		for range 6 {
			r.commit()
		}
		require.NoError(t, r.restart(r.target))
	}
	places, err := dbm.IteratePrefix(r.config.BlockDB, []byte("linsbft/place/"))
	require.NoError(t, err)
	defer places.Close()
	var heights []byte
	for ; places.Valid(); places.Next() {
		heights = append(heights, places.Key()[len(places.Key())-1])
	}
	require.Equal(t, []byte{9, 10, 11, 12}, heights)
}

// The kvstore updates a validator for each accusation, and two updates of one validator stop every node.
func TestCometEvidenceAccusesAValidatorOnceInABlock(t *testing.T) {
	app := newFlaky()
	r := rigOf(t, Target{App: app}, nil, 970, 20, 10)
	r.commit()
	twice := types.EvidenceList{r.cometDoubleVote(1, 0, hashOf(3)), r.cometDoubleVote(1, 1, hashOf(3))}
	for _, ev := range append(twice, r.cometDoubleVote(2, 0, hashOf(3))) {
		require.NoError(t, r.config.CometEvidence.AddEvidence(ev))
	}
	header, payload := r.propose()
	doubled := r.judge(header, r.withEvidence(payload, twice))
	r.commit()
	require.Equal(t, []int64{20, 10}, app.told())
	r.commit()
	require.Equal(t, []int64{20, 10, 20}, app.told())
	require.ErrorContains(t, doubled, "twice")
}

func TestPaddedCometEvidenceHoldsUpNoOther(t *testing.T) {
	app := newFlaky()
	r := rigOf(t, Target{App: app}, nil, 970, 20, 10)
	r.setParams(func(p *types.ConsensusParams) { p.Evidence.MaxBytes = 10_000 })
	r.commit()
	padded := r.cometDoubleVote(2, 0, hashOf(3))
	for _, vote := range []*types.Vote{padded.VoteA, padded.VoteB} {
		vote.Type, vote.Extension, vote.ExtensionSignature = cmtproto.PrecommitType, make([]byte, 10_000), []byte{1}
		r.signed(vote)
	}
	require.NoError(t, r.config.CometEvidence.AddEvidence(padded))
	r.precommitBy(1, 2, idOf(1), nil)
	r.precommitBy(1, 2, idOf(2), nil)
	r.commit()
	r.commit()
	require.Equal(t, []int64{20}, app.told())
}

func TestCometEvidenceThatVotersRefuseSpoilsFewOfALeadersBlocks(t *testing.T) {
	r := rigOf(t, inMemory(), nil, 97, 3)
	r.commit()
	for round := range int32(5) {
		require.NoError(t, r.config.CometEvidence.AddEvidence(r.cometDoubleVote(1, round, hashOf(3))))
	}
	var turns []int
	for turn := 1; turn <= 40; turn++ {
		if _, payload := r.propose(); len(r.open(payload).Evidence.Evidence) > 0 {
			turns = append(turns, turn)
		}
	}
	require.Equal(t, []int{1, 2, 3, 4, 8, 16, 32}, turns)
}

func TestABlockFromBeforeTheUpgradeMayAccuseAValidatorTwice(t *testing.T) {
	r := inVersion1(t, false, 97, 3)
	r.commit()
	header, payload := r.propose()
	r.upgrade()
	twice := types.EvidenceList{r.cometDoubleVote(1, 0, hashOf(3)), r.cometDoubleVote(1, 1, hashOf(3))}
	require.NoError(t, r.judge(header, r.withEvidence(payload, twice)))
}
