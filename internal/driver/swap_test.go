package driver

import (
	"context"
	"testing"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

func (r *rig) importBlock(sent *nodepb.CommittedBlock) {
	verified, err := r.Verify(sent)
	require.NoError(r.t, err)
	require.NotNil(r.t, verified)
	require.NoError(r.t, r.Import(verified))
}

func (r *rig) export(height int64) *nodepb.CommittedBlock {
	sent, err := r.Export(height)
	require.NoError(r.t, err)
	return sent
}

// asCometBFT returns a stored block with a commit of round 0.
func (r *rig) asCometBFT(height int64) *nodepb.CommittedBlock {
	block, err := chain.NewBlock(r.config.Blocks.LoadBlock(height))
	require.NoError(r.t, err)
	return &nodepb.CommittedBlock{Block: r.export(height).Block, Commit: r.commitBy(block, 0, time.Now())}
}

func TestTheFirstCommitTellsANewNodeTheOriginsVersion(t *testing.T) {
	for round, source := range map[int32]*rig{1000: inVersion1(t, false, 10), 1 << 30: newRig(t, false, inMemory())} {
		source.commit("a=1")
		require.Equal(t, round, source.commit().LastCommit.Round)
		require.Zero(t, source.commit().LastCommit.Round)

		// Where CometBFT had decided the first block too, its other commit or the next block tells.
		for _, sent := range [][]*nodepb.CommittedBlock{
			{source.export(1)}, {source.asCometBFT(1), source.export(1)}, {source.asCometBFT(1), source.export(2)},
		} {
			r := newRig(t, false, inMemory())
			for _, block := range sent {
				r.importBlock(block)
			}
			require.NoError(t, r.restart(r.target))
			require.Equal(t, origin.Of(source.Progress()), origin.Of(r.Progress()))
			record, err := r.OriginRecord("params")
			require.NoError(t, err)
			require.Equal(t, source.epoch.Record(), record)
		}
	}
}

func TestAnOriginAfterCometBFTsBlocksIsOfVersion2(t *testing.T) {
	source, r := newRig(t, false, inMemory()), inVersion1(t, false, 10)
	source.commit()
	r.upgrade()
	r.importBlock(source.asCometBFT(1))
	require.Equal(t, origin.Place{Height: 1, Version: consensus.LatestVersion}, origin.Of(r.Progress()))
}

func TestAnOriginOfAnUnknownVersionIsRefused(t *testing.T) {
	r := newRig(t, false, inMemory())
	mark, err := (&nodepb.OriginMark{Version: 3}).Marshal()
	require.NoError(t, err)
	require.NoError(t, r.config.BlockDB.Set([]byte("linsbft/origin"), mark))
	require.ErrorContains(t, r.restart(r.target), "format version 3")
}

// CometBFT stopped just after the validator with 40% of the stake had precommitted a block that is now lost.
func TestASwapThatCannotFinishCanGoBack(t *testing.T) {
	locked, free := rigOf(t, inMemory(), nil, 40, 20, 20, 20), rigOf(t, inMemory(), nil, 20, 40, 20, 20)
	require.NoError(t, locked.key.SignVote("rig", (&types.Vote{Type: cmtproto.PrecommitType, Height: 1, BlockID: idOf(9)}).ToProto()))
	require.NoError(t, locked.restart(locked.target))

	header, payload := free.propose()
	require.NoError(t, free.judge(header, payload))
	require.ErrorContains(t, free.epoch.VerifyProof(free.proofBy(header, 0, 2, 3)), "hold 60 of 100")
	rival := rigOf(t, inMemory(), nil, 40, 20, 20, 20)
	require.ErrorContains(t, locked.judge(rival.propose()), "has precommitted block 0909")

	for _, r := range []*rig{locked, free} {
		require.NoError(t, r.key.SignVote("rig", (&types.Vote{Type: cmtproto.PrevoteType, Height: 1, Round: 1}).ToProto()))
	}
}

func TestAPrecommitInVersion1BindsTheKeyInVersion2(t *testing.T) {
	r := rigOf(t, inMemory(), nil, 10, 10)
	header, payload := r.propose("a=1")
	rivalHeader, rival := r.propose("b=2")
	earlier := types.Vote{Type: cmtproto.PrecommitType, Height: 1, Round: origin.RoundOf(consensus.Version), BlockID: r.open(payload).ID}
	require.NoError(t, r.key.SignVote("rig", earlier.ToProto()))
	require.NoError(t, r.restart(r.target))
	require.ErrorContains(t, r.judge(rivalHeader, rival), "has precommitted")
	require.ErrorIs(t, r.finalizeAlone(header, payload), context.Canceled)
	require.EqualValues(t, 1<<30, r.key.LastSignState.Round)
}
