package driver

import (
	"context"
	"slices"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// outbox keeps what a rig sends. onPrecommit, if set, plays the other validators.
type outbox struct {
	noCourier
	precommits  []*types.Vote
	receivers   [][]byte
	commits     int
	onPrecommit func(*types.Vote)
}

func (o *outbox) SendPrecommit(to, encoded []byte) {
	vote, _ := precommit.DecodeVote(encoded)
	o.precommits, o.receivers = append(o.precommits, vote), append(o.receivers, to)
	if o.onPrecommit != nil {
		o.onPrecommit(vote)
	}
}

func (o *outbox) BroadcastCommit([]byte) { o.commits++ }

func (r *rig) listen() *outbox {
	o := &outbox{}
	require.NoError(r.t, r.Attach(r.pool, o))
	return o
}

// pastOrigin returns one of four validators, who is too light ever to collect, after the first block.
func pastOrigin(t *testing.T, target Target, change func(*Config)) *rig {
	r := rigOf(t, target, change, 1, 1e9, 1e9, 1e9)
	r.step()
	return r
}

func (r *rig) address(validator int) []byte { return r.keys[validator].PubKey().Address() }

func (r *rig) lock(header *pb.Header, payload *Payload, round uint32, collector int) error {
	return r.Precommit(r.t.Context(), r.branch(), consensus.Lock{Header: header, Round: round, Collector: r.address(collector)}, payload)
}

// precommitOf returns another validator's precommit for the next height.
func (r *rig) precommitOf(validator int, id types.BlockID, round int32) []byte {
	p := r.Progress()
	index, _ := p.State.Validators.GetByAddress(r.address(validator))
	encoded, err := r.signed(&types.Vote{
		Type: cmtproto.PrecommitType, Height: p.Height + 1, Round: round, BlockID: id,
		Timestamp: time.Now().UTC(), ValidatorAddress: r.address(validator), ValidatorIndex: index,
	}).ToProto().Marshal()
	require.NoError(r.t, err)
	return encoded
}

func (r *rig) hear(id types.BlockID, round int32, validators ...int) {
	for _, v := range validators {
		require.NoError(r.t, r.ReceivePrecommit(r.precommitOf(v, id, round)))
	}
}

// lastCommit returns the round of the commit in the next block, and how many signed it.
func (r *rig) lastCommit() []int {
	_, payload := r.propose()
	commit := r.open(payload).LastCommit
	absent := func(sig types.CommitSig) bool { return sig.BlockIDFlag != types.BlockIDFlagCommit }
	return []int{int(commit.Round), len(slices.DeleteFunc(commit.Signatures, absent))}
}

func TestAPrecommitGoesBesideTheVoteForTheChild(t *testing.T) {
	app := newFlaky()
	r := pastOrigin(t, Target{App: app}, nil)
	sent := r.listen()
	header, payload := r.propose("a=1")
	require.NoError(t, r.judge(header, payload))
	require.NoError(t, r.lock(header, payload, 2, 1))
	require.NoError(t, r.lock(header, payload, 2, 3))
	require.Equal(t, [][]byte{r.address(1), r.address(3)}, sent.receivers)
	require.Equal(t, sent.precommits[0], sent.precommits[1])
	require.EqualValues(t, 2, sent.precommits[0].Round)

	r.hear(r.open(payload).ID, 2, 1, 2, 3)
	require.EqualValues(t, 1, r.Progress().Height, "a commit alone executes nothing")
	require.NoError(t, r.finalizeFrom(t.Context(), header, payload, 2))
	require.Equal(t, 1, sent.commits)
	require.Equal(t, 2, app.processed)
	require.Equal(t, []int{2, 4}, r.lastCommit())
}

func TestNoEarlyPrecommitWhereItIsNotSafe(t *testing.T) {
	refusing := newFlaky()
	for name, r := range map[string]*rig{
		"after the origin":     rigOf(t, inMemory(), nil, 10, 10),
		"past the halt height": pastOrigin(t, inMemory(), nil),
		"refused":              pastOrigin(t, Target{App: refusing}, nil),
		"by seats":             pastOrigin(t, inMemory(), func(c *Config) { c.Rules = pb.Rules{} }),
		"of another epoch":     pastOrigin(t, inMemory(), nil),
		"pipelined":            pastOrigin(t, inMemory(), func(c *Config) { c.Pipelined = true }),
	} {
		header, payload := r.propose()
		var want error
		switch name {
		case "past the halt height":
			r.config.HaltHeight = 1
			require.NoError(t, r.restart(r.target))
		case "refused":
			refusing.refuse, want = true, ErrRejected
		case "of another epoch":
			header.Epoch++
		}
		require.ErrorIs(t, r.lock(header, payload, 0, 1), want, name)
		require.Zero(t, r.key.LastSignState.Height, name)
	}
}

func TestAnEarlyRoundNeverMarksAnOrigin(t *testing.T) {
	r := pastOrigin(t, inMemory(), nil)
	header, payload := r.propose()
	for _, rounds := range [][2]int{{999, 999}, {1000, 1001}, {consensus.MaxLockRound - 1, consensus.MaxLockRound}} {
		require.NoError(t, r.lock(header, payload, uint32(rounds[0]), 1))
		require.EqualValues(t, rounds[1], r.key.LastSignState.Round)
	}
	for _, mark := range []int32{1000, 1 << 30} {
		require.NoError(t, r.ReceiveCommit(r.commitBy(r.open(payload), mark, time.Now())))
	}
	require.ErrorIs(t, r.finalizeAlone(header, payload), context.Canceled)
	require.EqualValues(t, precommit.FinalRound, r.key.LastSignState.Round)
}

func TestADisplacedPayloadDoesNotBindTheKey(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		r := pastOrigin(t, inMemory(), nil)
		header, displaced := r.propose("a=1")
		require.NoError(t, r.lock(header, displaced, 0, 1))
		if restarts {
			require.NoError(t, r.restart(r.target))
		}
		r.carry()
		sent := r.listen()
		later, payload := r.propose("b=2")
		later.SpentRounds = 2
		require.NotEqual(t, displaced.Hash, payload.Hash)
		require.NoError(t, r.judge(later, payload))
		require.NoError(t, r.lock(later, payload, 0, 1))
		require.Empty(t, sent.precommits, "not in the same round")
		require.NoError(t, r.lock(later, payload, 2, 1))
		require.NoError(t, r.lock(header, displaced, 0, 1))
		require.Len(t, sent.precommits, 1)

		r.hear(r.open(displaced).ID, 0, 1)
		r.hear(r.open(payload).ID, 2, 1, 2, 3)
		require.NoError(t, r.finalizeAlone(later, payload))
		require.Equal(t, []int{2, 4}, r.lastCommit())
	}
}

func TestARestartBetweenLockAndCommit(t *testing.T) {
	for _, signed := range []bool{false, true} {
		r := pastOrigin(t, inMemory(), nil)
		header, payload := r.propose()
		if signed {
			require.NoError(t, r.lock(header, payload, 0, 1))
		}
		before := r.key.LastSignState.Signature
		require.NoError(t, r.restart(r.target))
		sent := r.listen()
		require.NoError(t, r.ReceiveCommit(r.commitBy(r.open(payload), 0, time.Now())))
		require.NoError(t, r.finalizeAlone(header, payload))
		require.Len(t, sent.precommits, 1, "it is not counted as absent")
		require.Zero(t, sent.precommits[0].Round)
		require.Equal(t, signed, slices.Equal(before, sent.precommits[0].Signature))
	}
}

// The chain went back to CometBFT, which precommitted a block and stored none, so the origin is as it was.
func TestALockUnderCometBFTBindsPastTheOrigin(t *testing.T) {
	r := pastOrigin(t, inMemory(), nil)
	header, payload := r.propose()
	require.NoError(t, r.lock(header, payload, 0, 1))
	require.NoError(t, r.key.SignVote("rig", (&types.Vote{Type: cmtproto.PrecommitType, Height: 2, Round: 1, BlockID: idOf(9)}).ToProto()))
	require.NoError(t, r.restart(r.target))
	require.ErrorContains(t, r.judge(header, payload), "has precommitted block 0909")
	require.NoError(t, r.lock(header, payload, 5, 1))
	require.ErrorIs(t, r.finalizeAlone(header, payload), context.Canceled)
	require.EqualValues(t, 1, r.key.LastSignState.Round)
}

func TestSplitRoundsEndInTheFinalRound(t *testing.T) {
	r := pastOrigin(t, inMemory(), nil)
	r.config.Consensus.TimeoutPropose = 3 * time.Millisecond
	sent := r.listen()
	header, payload := r.propose()
	id := r.open(payload).ID
	require.NoError(t, r.lock(header, payload, 0, 1))
	r.hear(id, 0, 1)
	r.hear(id, 1, 2, 3)
	sent.onPrecommit = func(own *types.Vote) {
		if own.Round == precommit.FinalRound {
			r.hear(id, precommit.FinalRound, 1, 2, 3)
		}
	}
	require.NoError(t, r.finalize(header, payload))
	require.Equal(t, []int{precommit.FinalRound, 4}, r.lastCommit())
	r.step()
}

func TestACommitOfALaterRoundIsSignedToo(t *testing.T) {
	r := pastOrigin(t, inMemory(), nil)
	sent := r.listen()
	header, payload := r.propose()
	require.NoError(t, r.lock(header, payload, 0, 1))
	require.NoError(t, r.ReceiveCommit(r.commitBy(r.open(payload), precommit.FinalRound, time.Now())))
	require.NoError(t, r.finalizeAlone(header, payload))
	require.EqualValues(t, precommit.FinalRound, sent.precommits[len(sent.precommits)-1].Round)
}

// extensionCounter counts the calls about vote extensions, and fails a test that makes one out of order.
type extensionCounter struct {
	*flaky
	t                  *testing.T
	decided            int64
	extended, verified int
}

func (e *extensionCounter) ExtendVote(_ context.Context, r *abcitypes.RequestExtendVote) (*abcitypes.ResponseExtendVote, error) {
	require.Equal(e.t, e.decided+1, r.Height)
	e.extended++
	return &abcitypes.ResponseExtendVote{VoteExtension: []byte("extension")}, nil
}

func (e *extensionCounter) VerifyVoteExtension(_ context.Context, r *abcitypes.RequestVerifyVoteExtension) (*abcitypes.ResponseVerifyVoteExtension, error) {
	require.Equal(e.t, e.decided+1, r.Height)
	e.verified++
	return &abcitypes.ResponseVerifyVoteExtension{Status: abcitypes.ResponseVerifyVoteExtension_ACCEPT}, nil
}

func (e *extensionCounter) FinalizeBlock(ctx context.Context, r *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	e.decided = r.Height
	return e.flaky.FinalizeBlock(ctx, r)
}

// A lone validator's vote makes the block final at once, so the two ways to sign race.
func TestABlockIsExtendedOnceAndBeforeItIsFinalized(t *testing.T) {
	app := &extensionCounter{flaky: newFlaky(), t: t}
	r := newRig(t, false, Target{App: app})
	r.setParams(func(p *types.ConsensusParams) { p.ABCI.VoteExtensionsEnableHeight = 1 })
	for range 20 {
		header, payload := r.propose()
		branch, done := r.branch(), make(chan error)
		go func() {
			done <- r.Precommit(t.Context(), branch, consensus.Lock{Header: header, Collector: r.address(0)}, payload)
		}()
		require.NoError(t, r.finalize(header, payload))
		require.NoError(t, <-done)
	}
	require.Equal(t, []int{20, 20, 20}, []int{app.processed, app.extended, app.verified})
}

// A faulty collector can hand out a block's commit under another origin before anyone knows the block to be final.
func TestABlockThatCameByItsCommitAloneIsStillRecorded(t *testing.T) {
	r := rigOf(t, inMemory(), func(c *Config) { c.EpochLength = 2 }, 97, 3)
	r.commit()
	require.True(t, r.accuse(r.doubleVoteBy(1, 1, 0)))
	header, payload := r.propose()
	require.NotEmpty(t, payload.Charges)
	block := r.open(payload)
	whole, err := block.ToProto()
	require.NoError(t, err)
	encoded, err := whole.Marshal()
	require.NoError(t, err)
	r.importBlock(&nodepb.CommittedBlock{Block: encoded, Commit: r.commitBy(block, 0, time.Now())})
	require.NoError(t, r.finalize(header, payload))
	assert.Equal(t, payload.Encoded, r.kept[2], "the stored block cannot give its charges back to a syncing node")

	fault := r.doubleVoteBy(1, 2, 0)
	r.nextEpoch()
	require.True(t, r.accuse(fault))
	header, payload = r.propose()
	require.EqualValues(t, 2, payload.Charges[0].Height)
	require.NoError(t, r.restart(r.target))
	b := r.branch()
	b.Ledger = pruned{r}
	require.NoError(t, r.Judge(t.Context(), b, header, payload), "a fault is dated by the block's place")
}
