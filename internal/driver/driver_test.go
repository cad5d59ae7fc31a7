package driver

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

func TestACrashAtEachStepReplaysOnce(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		app := newFlaky()
		r := newRig(t, pipelined, Target{App: app})
		r.commit("a=1")
		for _, failure := range []*bool{&app.failFinalize, &app.failAfterCommit} {
			*failure = true
			require.ErrorContains(t, r.finalize(r.propose("b=2")), "crash")
			*failure, r.pool.txs = false, nil
			require.NoError(t, r.restart(Target{App: app}))
			require.EqualValues(t, r.Height(), r.Progress().Height)
		}
		want := r.Progress().State.AppHash
		require.Equal(t, []byte{6, 0, 0, 0, 0, 0, 0, 0}, want, "the kvstore counts three transactions")

		require.NoError(t, r.restart(inMemory()))
		require.Equal(t, "2", r.value("b"))
		require.EqualValues(t, 0, r.Progress().Origin)
		require.Equal(t, want, []byte(r.commit().AppHash))
	})
}

func TestPipelinedCommitsHoldNoSignatureYetAllCountAsSigned(t *testing.T) {
	app := newFlaky()
	r := newRig(t, true, Target{App: app})
	r.commit()
	require.Equal(t, []types.CommitSig{types.NewCommitSigAbsent()}, r.commit().LastCommit.Signatures)
	require.Equal(t, cmtproto.BlockIDFlagCommit, app.lastCommit.Votes[0].BlockIdFlag)
}

func TestARejectedPayloadLosesNoGoodTransaction(t *testing.T) {
	r := newRig(t, true, inMemory())
	require.Empty(t, r.commit("a=1", "spoilt", "b=2", "rotten", "c=3").Txs)
	require.NotEmpty(t, r.kept[1], "peers still need the payload as it was")

	// A leader adds a bad transaction that no mempool holds.
	header, payload := r.propose()
	require.NoError(t, r.finalize(header, r.rehash(pb.Payload{Txs: append(payload.Txs, []byte("planted"))})))
	require.Equal(t, types.Txs{[]byte("a=1"), []byte("b=2"), []byte("c=3")}, r.commit().Txs)
}

func TestTheBuiltInKVStoreTakesColonsInPipelinedMode(t *testing.T) {
	r := newRig(t, true, Target{Address: "kvstore"})
	require.Equal(t, types.Txs{[]byte("key:value")}, r.commit("key:value").Txs)
	require.NoError(t, r.restart(Target{Address: "kvstore"}))
	require.Equal(t, "value", r.value("key"))
}

func TestStoredBlocksGiveTheirPayloadsBack(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		r := newRig(t, pipelined, inMemory())
		for _, txs := range [][]string{{}, {"a=1", "b=2"}} {
			stored, err := r.StoredPayload(r.commit(txs...).Height)
			require.NoError(t, err)
			require.Equal(t, r.branch().Tip.PayloadHash, stored.Hash)
		}
	})
}

func TestBadProposalsAreRejected(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		r := newRig(t, pipelined, inMemory())
		r.commit("a=1")
		huge := [][]byte{[]byte("k=" + strings.Repeat("v", int(chain.MaxBlockBytes(r.Progress().State))))}
		for want, spoil := range map[string]func(*pb.Header, *pb.Payload){
			"app hash mismatch at height 1":  func(h *pb.Header, _ *pb.Payload) { h.Execution.AppHash = []byte("other") },
			"block hash mismatch":            func(h *pb.Header, _ *pb.Payload) { h.Execution.BlockHash = []byte("other") },
			"cannot be the latest executed":  func(h *pb.Header, _ *pb.Payload) { h.Execution.Height = 2 },
			"the epoch is not over":          func(h *pb.Header, _ *pb.Payload) { h.NextCommittee, h.NextRules = r.epoch.Committee(), &r.config.Rules },
			"has no evidence":                func(_ *pb.Header, p *pb.Payload) { p.Charges = []*pb.Charge{{}} },
			"CometBFT block|canonically":     func(_ *pb.Header, p *pb.Payload) { p.Frame = append(p.Frame, 0x78, 1) },
			"bytes of transactions|DataHash": func(_ *pb.Header, p *pb.Payload) { p.Txs = huge },
		} {
			header, payload := r.propose()
			content := *payload.Payload
			spoil(header, &content)
			err := r.judge(header, r.rehash(content))
			require.ErrorIs(t, err, ErrRejected, want)
			require.Regexp(t, want, err.Error())
		}
	})
}

func TestAnEpochClosesOnTheApplicationsCommittee(t *testing.T) {
	r := newRig(t, true, inMemory())
	r.config.EpochLength = 1
	require.NoError(t, r.restart(inMemory()))
	r.commit()
	carrier := *r.branch().Tip
	carrier.PayloadHash = nil
	r.headers = append(r.headers, &carrier)

	content, payload, err := r.Build(t.Context(), r.branch())
	require.NoError(t, err)
	require.Nil(t, payload)
	header := r.headerFor(content)
	require.ErrorContains(t, r.judge(header, r.rehash(pb.Payload{})), "the epoch is over")
	header.NextCommittee, header.NextRules = content.NextCommittee, &r.config.Rules
	require.NoError(t, r.judge(header, nil))
	usurper := *content.NextCommittee[0]
	usurper.Power++
	header.NextCommittee = []*pb.Member{&usurper}
	require.ErrorContains(t, r.judge(header, nil), "not the application's")
}

func TestPayloadsKeepTheirPace(t *testing.T) {
	r := newRig(t, true, inMemory())
	r.config.Consensus.TimeoutCommit = time.Hour
	now := time.Now()
	due, _ := r.Due(now, r.branch())
	require.True(t, due)
	r.commit()
	due, at := r.Due(now, r.branch())
	require.False(t, due)
	require.Equal(t, now.Add(time.Hour), at)

	// The payload at the tip needs a child at once, which is then a carrier.
	pending := r.branch()
	pending.Certificate = &pb.Certificate{}
	due, _ = r.Due(now, pending)
	require.True(t, due)
	content, payload, err := r.Build(t.Context(), pending)
	require.NoError(t, err)
	require.Nil(t, payload)
	require.Empty(t, content.PayloadHash)
}

func doubleVote(r *rig, round uint32) *pb.Evidence {
	sign := func(hash []byte) []byte {
		signature, err := r.key.Key.PrivKey.Sign(r.epoch.VoteBytes(1, round, hash))
		require.NoError(r.t, err)
		return signature
	}
	a, b := bytes.Repeat([]byte{1}, 32), bytes.Repeat([]byte{2}, 32)
	return &pb.Evidence{
		Kind: pb.FaultKind_FAULT_KIND_DOUBLE_VOTE, Epoch: 1, Height: 1, Round: round,
		FirstHash: a, FirstSignature: sign(a), SecondHash: b, SecondSignature: sign(b),
	}
}

func TestEvidenceIsChargedOnceAndTruly(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		app := newFlaky()
		r := newRig(t, pipelined, Target{App: app})
		first := r.commit()
		forged := doubleVote(r, 0)
		forged.SecondSignature = forged.FirstSignature
		_, err := r.AddEvidence(r, forged)
		require.ErrorContains(t, err, "false accusation")

		for _, wantFresh := range []bool{true, false} {
			fresh, err := r.AddEvidence(r, doubleVote(r, 0))
			require.NoError(t, err)
			require.Equal(t, wantFresh, fresh)
		}
		header, payload := r.propose()
		inflated := *payload.Charges[0]
		inflated.Power = 1000
		require.ErrorContains(t, r.judge(header, r.rehash(pb.Payload{Frame: payload.Frame, Charges: []*pb.Charge{&inflated}})), "misstates")
		require.NoError(t, r.judge(header, payload))
		require.NoError(t, r.finalize(header, payload))

		require.Len(t, app.misbehavior, 1)
		told := app.misbehavior[0]
		require.Equal(t, []int64{1, 10, 10}, []int64{told.Height, told.Validator.Power, told.TotalVotingPower})
		require.Equal(t, first.Time, told.Time)
		fresh, err := r.AddEvidence(r, doubleVote(r, 0))
		require.NoError(t, err)
		require.False(t, fresh)
		header, next := r.propose()
		require.ErrorContains(t, r.judge(header, r.rehash(pb.Payload{Frame: next.Frame, Charges: payload.Charges})), "charged before")

		replayed := newFlaky()
		require.NoError(t, r.restart(Target{App: replayed}))
		require.Equal(t, app.misbehavior, replayed.misbehavior)
	})
}

func TestEvidenceExpires(t *testing.T) {
	r := newRig(t, true, inMemory())
	r.setParams(func(p *types.ConsensusParams) {
		p.Evidence = types.EvidenceParams{MaxAgeNumBlocks: 2, MaxAgeDuration: 1, MaxBytes: 1 << 20}
	})
	for range 3 {
		r.commit()
	}
	fresh, err := r.AddEvidence(r, doubleVote(r, 0))
	require.NoError(t, err)
	require.True(t, fresh, "it is two blocks old")
	r.commit()
	fresh, err = r.AddEvidence(r, doubleVote(r, 1))
	require.NoError(t, err)
	require.False(t, fresh, "it is three blocks old")
}

func TestAKeyNeverPrecommitsTwoBlocksAtOneHeight(t *testing.T) {
	r := newRig(t, false, inMemory())
	header, payload := r.propose("a=1")
	hash := bytes.Repeat([]byte{9}, 32)
	earlier := types.Vote{
		Type: cmtproto.PrecommitType, Height: 1, BlockID: types.BlockID{Hash: hash, PartSetHeader: types.PartSetHeader{Total: 1, Hash: hash}},
	}
	require.NoError(t, r.key.SignVote("rig", earlier.ToProto()))
	require.NoError(t, r.restart(inMemory()))
	require.ErrorContains(t, r.judge(header, payload), "has precommitted block 0909")

	require.ErrorIs(t, r.finalizeAlone(header, payload), context.Canceled, "its own precommit would have been a commit")
	require.EqualValues(t, 0, r.key.LastSignState.Round)
}

func TestStallingStake(t *testing.T) {
	var validators []*types.Validator
	for _, power := range []int64{70, 20, 6, 4} {
		validators = append(validators, types.NewValidator(types.NewMockPV().PrivKey.PubKey(), power))
	}
	set := types.NewValidatorSet(validators)
	power, share := chain.StallingStake(set, chain.Committee(set, 4), consensus.Static.Faults(4))
	require.EqualValues(t, 10, power)
	require.InDelta(t, 0.1, share, 1e-9)
}

// Whatever a peer sends in place of a block, a commit or a precommit, nothing panics and no false block passes.
func FuzzPeerBlocks(f *testing.F) {
	source := newRig(f, false, inMemory())
	r := newRig(f, false, inMemory())
	genuine := source.commit("a=1")
	sent, err := source.Export(1)
	require.NoError(f, err)
	stored, err := source.StoredPayload(1)
	require.NoError(f, err)
	vote, err := source.archive.Commit(1).GetExtendedVote(0).ToProto().Marshal()
	require.NoError(f, err)
	f.Add(sent.Block, sent.Commit)
	f.Add(stored.Frame, vote)
	f.Fuzz(func(t *testing.T, block, commit []byte) {
		r.Foresee(commit)
		_, _ = r.ReceivePrecommit(commit), r.ReceiveCommit(commit)
		_, _ = r.RestoreFrame(t.Context(), 1, block)
		_, _ = chain.BlockOf(&Payload{Payload: &pb.Payload{Frame: block, Txs: stored.Txs}})
		if verified, _ := r.Verify(&nodepb.CommittedBlock{Block: block, Commit: commit}); verified != nil {
			fresh := newRig(t, false, inMemory())
			verified, err := fresh.Verify(&nodepb.CommittedBlock{Block: block, Commit: commit})
			require.NoError(t, err)
			require.NoError(t, fresh.Import(verified))
			require.Equal(t, genuine.Hash(), fresh.Progress().State.LastBlockID.Hash)
		}
	})
}
