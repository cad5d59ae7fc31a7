package driver

import (
	"context"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/precommit"
)

// precommitBy delivers a validator's precommit. A nil extension goes without a signature.
func (r *rig) precommitBy(validator int, height int64, id types.BlockID, extension []byte) {
	p, key := r.Progress(), r.keys[validator]
	rules, _ := precommit.RulesAt(p, height)
	index, _ := rules.Validators.GetByAddress(key.PubKey().Address())
	var round int32
	if height == p.Origin+1 {
		round = origin.RoundOf(p.OriginVersion)
	}
	vote := r.signed(&types.Vote{
		Type: cmtproto.PrecommitType, Height: height, Round: round, BlockID: id, Timestamp: time.Now().UTC(),
		ValidatorAddress: key.PubKey().Address(), ValidatorIndex: index, Extension: extension,
	})
	if extension != nil {
		vote.ExtensionSignature = r.sign(key, types.VoteExtensionSignBytes("rig", vote.ToProto()))
	}
	encoded, err := vote.ToProto().Marshal()
	require.NoError(r.t, err)
	require.NoError(r.t, r.ReceivePrecommit(encoded))
}

// extending turns vote extensions on from the block after its first.
type extending struct{ *flaky }

func (e extending) FinalizeBlock(ctx context.Context, r *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	res, err := e.flaky.FinalizeBlock(ctx, r)
	if err == nil && r.Height == 1 {
		res.ConsensusParamUpdates = &cmtproto.ConsensusParams{Abci: &cmtproto.ABCIParams{VoteExtensionsEnableHeight: 2}}
	}
	return res, err
}

func TestAPrecommitFromBeforeExtensionsBeganStaysOutOfTheNextBlock(t *testing.T) {
	ahead, behind := rigOf(t, Target{App: extending{newFlaky()}}, nil, 97, 3), rigOf(t, Target{App: extending{newFlaky()}}, nil, 97, 3)
	firstHeader, first := ahead.propose()
	require.NoError(t, ahead.finalize(firstHeader, first))
	header, second := ahead.propose()

	behind.precommitBy(1, 2, ahead.open(second).ID, nil)
	require.NoError(t, behind.finalize(firstHeader, first))
	require.NoError(t, behind.finalize(header, second))
	require.Equal(t, types.BlockIDFlagAbsent, behind.commit().LastCommit.Signatures[1].BlockIDFlag)
}

func TestADoublePrecommitIsChargedOnceWheneverItComes(t *testing.T) {
	for name, heights := range map[string][]int64{
		"for the executed height": {1}, "for the next": {2}, "for the one after": {3}, "a later one first": {3, 2},
	} {
		t.Run(name, func(t *testing.T) {
			app := newFlaky()
			r := rigOf(t, Target{App: app}, nil, 97, 3)
			r.commit()
			for _, height := range heights {
				for fill := range byte(3) {
					r.precommitBy(1, height, idOf(1+fill), nil)
				}
			}
			for range 4 {
				r.commit()
			}
			var charged []int64
			for _, m := range app.misbehavior {
				charged = append(charged, m.Height)
			}
			require.ElementsMatch(t, heights, charged)
		})
	}
}

func TestLargeExtensionsHideNoDoublePrecommit(t *testing.T) {
	app := newFlaky()
	r := rigOf(t, Target{App: app}, nil, 95, 3, 2)
	r.setParams(func(p *types.ConsensusParams) { p.ABCI.VoteExtensionsEnableHeight = 1 })
	for validator, size := range []int{types.MaxVoteExtensionSize, 1} {
		for fill := range byte(2) {
			r.precommitBy(1+validator, r.Progress().Height+1, idOf(1+fill), make([]byte, size))
		}
		r.commit()
	}
	r.commit()
	require.Equal(t, []int64{3, 2}, app.told())
}
