package commits

import (
	"bytes"
	"slices"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/chain"
)

type conflicts struct{ rounds []int32 }

func (c *conflicts) ReportConflictingVotes(a, b *types.Vote) {
	c.rounds = append(c.rounds, a.Round, b.Round)
}

func voteOf(validator, round int32, block byte) *types.Vote {
	return &types.Vote{Height: 2, Round: round, ValidatorIndex: validator, BlockID: types.BlockID{Hash: bytes.Repeat([]byte{block}, 32)}}
}

func roundsIn(in *Inbox) (rounds []int32) {
	votes, _ := in.read(2)
	for _, v := range votes {
		rounds = append(rounds, v.Round)
	}
	slices.Sort(rounds)
	return rounds
}

func TestAValidatorWhoNamesManyRoundsPushesOutOnlyItsOwn(t *testing.T) {
	in, p := NewInbox(nil, nil), &chain.Progress{Height: 1}
	in.keep(p, voteOf(0, 0, 1))
	for round := range int32(500) {
		in.keep(p, voteOf(1, round, 1))
	}
	in.keep(p, voteOf(1, 7, 1))
	require.Equal(t, []int32{0, 498, 499}, roundsIn(in))
}

func TestTwoBlocksConflictOnlyWithinARound(t *testing.T) {
	seen := &conflicts{}
	in, p := NewInbox(seen, nil), &chain.Progress{Height: 1}
	in.reach(2)
	in.keep(p, voteOf(0, 0, 1))
	in.keep(p, voteOf(0, 3, 2))
	in.keep(p, voteOf(0, 3, 2))
	require.Empty(t, seen.rounds)
	in.keep(p, voteOf(0, 3, 1))
	in.keep(p, voteOf(0, 3, 3))
	require.Equal(t, []int32{3, 3}, seen.rounds)
}

func TestARefusedExtensionCountsForItsRoundOnly(t *testing.T) {
	in, p := NewInbox(nil, nil), &chain.Progress{Height: 1}
	in.refuse(p, voteOf(0, 0, 1))
	in.keep(p, voteOf(0, 0, 1))
	in.keep(p, voteOf(0, 1, 1))
	require.Equal(t, []int32{1}, roundsIn(in))
}
