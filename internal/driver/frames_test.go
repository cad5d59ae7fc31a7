package driver

import (
	"context"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAProposalDoesNotRepeatTheCommit(t *testing.T) {
	const validators = 20
	newOne := func() *rig { return rigOf(t, inMemory(), nil, slices.Repeat([]int64{10}, validators)...) }
	leader, voter, other := newOne(), newOne(), newOne()
	header, first := leader.propose("a=1")
	id, round := leader.open(first).ID, leader.firstRound()
	// The leader collects, and the precommit of validator 19 comes too late for the commit.
	leader.hear(id, round, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18)
	late := leader.precommitOf(19, id, round)
	require.NoError(t, leader.finalize(header, first))
	require.NoError(t, leader.ReceivePrecommit(late))
	_, second := leader.propose()
	abridged, err := leader.AbridgeFrame(second.Frame)
	require.NoError(t, err)
	require.Greater(t, len(second.Frame)-len(abridged), 18*90)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_, err = voter.RestoreFrame(ended, 2, abridged)
	require.ErrorIs(t, err, context.Canceled, "it has no commit yet")
	whole, err := voter.RestoreFrame(ended, 2, second.Frame)
	require.NoError(t, err)
	require.Equal(t, second.Frame, whole)

	voter.importBlock(leader.export(1))
	restored, err := voter.RestoreFrame(ended, 2, abridged)
	require.NoError(t, err)
	require.Equal(t, second.Frame, restored)
	require.Equal(t, []int{int(round), validators}, leader.lastCommit())

	// One who holds another commit of the block gets another frame, and so fetches the payload.
	other.importBlock(leader.asCometBFT(1))
	restored, err = other.RestoreFrame(ended, 2, abridged)
	require.NoError(t, err)
	require.NotEqual(t, second.Frame, restored)
}
