package driver

import (
	"testing"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// ballot is a validator's part in a commit. Its time is in seconds after the block's.
type ballot struct {
	flag    types.BlockIDFlag
	seconds int64
}

func yes(seconds int64) ballot { return ballot{types.BlockIDFlagCommit, seconds} }
func no(seconds int64) ballot  { return ballot{types.BlockIDFlagNil, seconds} }

var absent = ballot{flag: types.BlockIDFlagAbsent}

// farAhead is a time that v0.38.21 sorts first, as its nanoseconds overflow.
const farAhead = 9e9

func after(at time.Time, seconds int64) time.Time { return time.Unix(at.Unix()+seconds, 0).UTC() }

func (r *rig) commitOf(block *chain.Block, round int32, ballots ...ballot) *types.ExtendedCommit {
	commit := &types.ExtendedCommit{Height: block.Height, Round: round, BlockID: block.ID}
	for i, v := range r.Progress().State.Validators.Validators {
		vote := &types.Vote{
			Type: cmtproto.PrecommitType, Height: block.Height, Round: round,
			Timestamp: after(block.Time, ballots[i].seconds), ValidatorAddress: v.Address, ValidatorIndex: int32(i),
		}
		if ballots[i].flag == types.BlockIDFlagCommit {
			vote.BlockID = block.ID
		}
		sig := r.signed(vote).ExtendedCommitSig()
		if ballots[i] == absent {
			sig = types.NewExtendedCommitSigAbsent()
		}
		commit.ExtendedSignatures = append(commit.ExtendedSignatures, sig)
	}
	return commit
}

func (r *rig) encoded(message interface{ Marshal() ([]byte, error) }) []byte {
	encoded, err := message.Marshal()
	require.NoError(r.t, err)
	return encoded
}

// dated returns an empty next block, so many seconds after the last.
func (r *rig) dated(lastCommit *types.Commit, seconds int64) *chain.Block {
	state := r.Progress().State
	block := chain.MakeBlock(state, nil, lastCommit, nil, r.key.GetAddress())
	block.Time = after(state.LastBlockTime, seconds)
	full, err := chain.NewBlock(block)
	require.NoError(r.t, err)
	return full
}

func (r *rig) importSigned(block *chain.Block, commit *types.ExtendedCommit) error {
	wire, err := block.ToProto()
	require.NoError(r.t, err)
	verified, err := r.Verify(&nodepb.CommittedBlock{Block: r.encoded(wire), Commit: r.encoded(commit.ToProto())})
	require.NoError(r.t, err)
	return r.Import(verified)
}

func TestHistoryMayHaveTheTimeOfAnyRelease(t *testing.T) {
	for name, c := range map[string]struct {
		ballots        []ballot
		valid, invalid []int64
	}{
		"a tie":                      {[]ballot{yes(1), yes(2), yes(3), yes(4)}, []int64{2, 3}, []int64{1, 4}},
		"an early nil":               {[]ballot{no(1), yes(2), yes(3), yes(4)}, []int64{2, 3}, []int64{1, 4}},
		"a late nil":                 {[]ballot{yes(1), yes(2), yes(3), no(4)}, []int64{2}, []int64{1, 3, 4}},
		"a time out of order":        {[]ballot{yes(1), yes(2), yes(3), yes(farAhead)}, []int64{1, 2, 3}, []int64{farAhead}},
		"one median that is too old": {[]ballot{yes(0), yes(0), yes(3), yes(4)}, []int64{3}, []int64{0, 4}},
	} {
		try := func(seconds int64) error {
			r := rigOf(t, inMemory(), nil, 10, 10, 10, 10)
			first := r.dated(&types.Commit{}, 0)
			commit := r.commitOf(first, 0, c.ballots...)
			require.NoError(t, r.importSigned(first, commit))
			second := r.dated(commit.ToCommit(), seconds)
			return r.importSigned(second, r.commitOf(second, 0, yes(1), yes(1), yes(1), yes(1)))
		}
		for _, seconds := range c.valid {
			require.NoError(t, try(seconds), "%s at %d", name, seconds)
		}
		for _, seconds := range c.invalid {
			require.ErrorContains(t, try(seconds), "block time", "%s at %d", name, seconds)
		}
	}
}

// afterCommit returns a rig whose first block has that commit.
func afterCommit(t *testing.T, power int64, ballots ...ballot) (*rig, *types.Commit) {
	r := rigOf(t, inMemory(), nil, power, power, power, power)
	header, payload := r.propose()
	commit := r.commitOf(r.open(payload), r.firstRound(), ballots...)
	require.NoError(t, r.executeSigned(header, payload, r.encoded(commit.ToProto())))
	return r, commit.ToCommit()
}

func TestANewBlockHasTheEarlierTimeUnlessOneSignerCouldAbuseIt(t *testing.T) {
	for name, c := range map[string]struct {
		power   int64
		ballots []ballot
		want    int64
		signers int
	}{
		"a tie":                      {10, []ballot{yes(4), yes(3), yes(2), yes(1)}, 2, 4},
		"a wide tie":                 {10, []ballot{yes(1), yes(2), yes(300), yes(400)}, 2, 4},
		"no tie":                     {10, []ballot{yes(1), yes(2), absent, yes(4)}, 2, 3},
		"a tie by rounding":          {1, []ballot{yes(1), yes(2), absent, yes(4)}, 1, 3},
		"a nil":                      {10, []ballot{no(1), yes(2), yes(3), yes(4)}, 3, 3},
		"a time out of order":        {10, []ballot{yes(1), yes(2), yes(3), yes(farAhead)}, 2, 3},
		"one that cannot be spared":  {10, []ballot{yes(1), yes(2), absent, yes(farAhead)}, 2, 3},
		"one signer who lags":        {1, []ballot{yes(1), yes(62), absent, yes(63)}, 62, 3},
		"one median that is too old": {1, []ballot{yes(0), yes(2), absent, yes(4)}, 2, 3},
	} {
		r, _ := afterCommit(t, c.power, c.ballots...)
		header, payload := r.propose()
		block, signers := r.open(payload), 0
		for _, sig := range block.LastCommit.Signatures {
			if sig.BlockIDFlag != types.BlockIDFlagAbsent {
				signers++
			}
		}
		require.Equal(t, after(r.Progress().State.LastBlockTime, c.want), block.Time, name)
		require.Equal(t, c.signers, signers, name)
		require.NoError(t, r.judge(header, payload), name)
	}
}

func TestVotersTakeOnlyTheEarlierSideOfATieAndNoNil(t *testing.T) {
	judge := func(seconds int64, ballots ...ballot) error {
		r, commit := afterCommit(t, 10, ballots...)
		header, _ := r.propose()
		frame, err := chain.FrameOf(r.dated(commit, seconds).Block)
		require.NoError(t, err)
		return r.judge(header, r.rehash(pb.Payload{Frame: frame}))
	}
	require.NoError(t, judge(2, yes(1), yes(2), yes(3), yes(4)))
	require.ErrorContains(t, judge(3, yes(1), yes(2), yes(3), yes(4)), "not every release")
	require.ErrorContains(t, judge(4, yes(1), yes(2), yes(3), yes(4)), "invalid block time")
	require.ErrorContains(t, judge(3, no(1), yes(2), yes(3), yes(4)), "nil precommits")
	require.ErrorContains(t, judge(2, no(1), yes(2), yes(3), yes(4)), "nil precommits")
}
