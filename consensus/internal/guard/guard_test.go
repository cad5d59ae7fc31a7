package guard_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus/internal/guard"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const blockA, blockB = 0, 1

func voteFor(block int, round uint32) guard.Ballot {
	return guard.Ballot{Epoch: 1, Height: rivalHeight, Round: round, Hash: rivals[block]}
}

func showing(b guard.Ballot, certifiedIn uint32) guard.Ballot {
	b.Own = &pb.Certificate{Epoch: 1, Height: b.Height, Round: certifiedIn, BlockHash: b.Hash}
	return b
}

func childOf(block int, certifiedIn, round uint32) guard.Ballot {
	return guard.Ballot{
		Epoch: 1, Height: rivalHeight + 1, Round: round, Hash: []byte{byte(block), byte(certifiedIn)},
		Parent: cert{block, certifiedIn}.proto(),
	}
}

func at(epoch, height uint64) guard.Ballot {
	return guard.Ballot{Epoch: epoch, Height: height, Hash: []byte("other")}
}

func TestVotingRules(t *testing.T) {
	type ballots = []guard.Ballot
	// All ballots but the last are allowed.
	for name, c := range map[string]struct {
		ballots ballots
		want    error
	}{
		"3: a later vote for a rival bars the child": {ballots{voteFor(blockB, 1), childOf(blockA, 0, 0)}, guard.ErrVotedForRival},
		"3: even after voting for the parent again":  {ballots{voteFor(blockB, 1), voteFor(blockA, 2), voteFor(blockA, 3), childOf(blockA, 0, 0)}, guard.ErrVotedForRival},
		"3: a vote in the same round does not":       {ballots{voteFor(blockB, 1), childOf(blockA, 1, 0)}, nil},
		"3: nor do later votes for the parent":       {ballots{voteFor(blockA, 3), childOf(blockA, 0, 0)}, nil},
		"3: a later lock bars the child":             {ballots{childOf(blockB, 1, 0), childOf(blockA, 0, 1)}, guard.ErrVotedForRival},
		"3: an earlier lock does not":                {ballots{childOf(blockB, 1, 0), childOf(blockA, 2, 1)}, nil},
		"4: the lock bars rivals":                    {ballots{childOf(blockA, 1, 0), voteFor(blockB, 3)}, guard.ErrLocked},
		"4: but not its own block":                   {ballots{childOf(blockA, 1, 0), voteFor(blockA, 3)}, nil},
		"4: an earlier certificate does not open it": {ballots{childOf(blockA, 1, 0), showing(voteFor(blockB, 3), 0)}, guard.ErrLocked},
		"4: a later one does":                        {ballots{childOf(blockA, 1, 0), showing(voteFor(blockB, 3), 2)}, nil},
		"4: the lock's round never falls":            {ballots{childOf(blockA, 2, 0), childOf(blockA, 0, 1), showing(voteFor(blockB, 3), 1)}, guard.ErrLocked},
		"5: one vote in a round":                     {ballots{voteFor(blockA, 0), voteFor(blockB, 0)}, guard.ErrOldRound},
		"5: which may be repeated":                   {ballots{voteFor(blockA, 1), voteFor(blockA, 1)}, nil},
		"5: rounds rise":                             {ballots{voteFor(blockA, 2), voteFor(blockA, 1)}, guard.ErrOldRound},
		"5: also at the previous height":             {ballots{voteFor(blockA, 2), childOf(blockA, 2, 0), voteFor(blockA, 1)}, guard.ErrOldRound},
		"5: a final parent needs no check":           {ballots{voteFor(blockB, 3), at(1, rivalHeight+1)}, nil},
		"two heights down is forgotten":              {ballots{at(1, rivalHeight+2), voteFor(blockA, 0)}, guard.ErrForgotten},
		"and so is a parent there":                   {ballots{at(1, rivalHeight+2), childOf(blockA, 0, 0)}, guard.ErrForgotten},
		"a new epoch starts afresh":                  {ballots{voteFor(blockA, 3), at(2, rivalHeight)}, nil},
		"and ends the old one":                       {ballots{at(2, rivalHeight), voteFor(blockA, 3)}, guard.ErrForgotten},
	} {
		for _, restarts := range []bool{false, true} {
			g, last := guard.New(nil), len(c.ballots)-1
			for _, b := range c.ballots[:last] {
				require.NoError(t, g.Vote(b), name)
				saved := g.Unsaved()
				require.NotNil(t, saved, "rule 6: %s", name)
				if restarts {
					g = guard.New(saved)
				}
			}
			require.ErrorIs(t, g.Vote(c.ballots[last]), c.want, "%s, with restarts %t", name, restarts)
			if c.want != nil {
				require.Nil(t, g.Unsaved(), "a refusal changes nothing: %s", name)
			}
		}
	}
}

func TestProposalsAndRoundsSurviveARestart(t *testing.T) {
	g := guard.New(nil)
	require.True(t, g.Propose(1, 5, 2))
	g.Enter(1, 5, 4)
	g.Enter(1, 5, 3)
	g = guard.New(g.Unsaved())
	require.EqualValues(t, 4, g.Resume(1, 5))
	require.Zero(t, g.Resume(1, 6))
	require.False(t, g.Propose(1, 5, 2))
	require.False(t, g.Propose(1, 4, 9))
	require.True(t, g.Propose(1, 5, 3))
	require.True(t, g.Propose(2, 5, 0))
	require.False(t, g.Propose(1, 9, 0))
}
