package consensus

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func TestARestartRepeatsTheVote(t *testing.T) {
	s := newStage(t, 4, 6)
	first, second := s.child(s.high, 0), s.child(s.high, 0, withPayload)
	s.start(s.others(s.collector(0))[0]).send(s.proposal(first, 0))
	vote := s.take().Send
	require.Len(t, vote, 1)
	s.restart()
	s.send(s.proposal(second, 0))
	require.False(t, s.votedFor(second))
	require.Equal(t, vote, s.take().Send)
}

func TestOneMemberCannotSkipRounds(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	s.stall()
	round := s.m.Status().Round
	s.wait(100 * testTimeout)
	s.send(s.proposal(s.child(s.high, 50), 50))
	s.send(voteMessage(s.signedVote(1, 7, math.MaxUint32, nil)))
	require.Equal(t, round, s.m.Status().Round)
	s.send(voteMessage(s.signedVote(2, 7, 9, nil)))
	require.GreaterOrEqual(t, s.m.Status().Round, uint32(9), "f+1 members can")
	require.LessOrEqual(t, s.m.Status().Round, uint32(10))
}

func TestABlockedValidatorIsFreedByThePreviousHeight(t *testing.T) {
	s := newStage(t, 4, 6)
	parent, rival := s.child(s.high, 0), s.child(s.high, 1, withPayload)
	early := s.certificate(parent, 0)
	s.start(0).send(s.proposal(rival, 1))
	require.True(t, s.votedFor(rival))
	s.send(s.proposal(parent, 0))
	barred := s.child(early, 0)
	s.send(s.proposal(barred, 0))
	require.Equal(t, parent.Header, s.m.Status().Tip)
	require.False(t, s.votedFor(barred), "rule 3")

	s.stall()
	s.wait(testTimeout / 3)
	state := lastState(s.take())
	require.True(t, state.Blocked)
	require.Equal(t, early.BlockHash, state.PreviousVote.BlockHash)
	round := state.PreviousVote.Round
	require.Greater(t, round, uint32(1))
	// The fourth member stays silent, so the blocked one's own vote is needed.
	s.send(s.state(1, false, s.vote(1, parent, round)))
	s.send(s.state(2, false, s.vote(2, parent, round)))
	later := s.m.Status().Certificate
	require.Equal(t, s.certificate(parent, round), later)

	next := s.m.Status().Round + 1
	child := s.child(later, next)
	s.send(s.proposal(child, next))
	require.True(t, s.votedFor(child))
}

func TestMembersVoteAtThePreviousHeightOnlyForABlockedOne(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	s.stall()
	s.send(s.state(1, false, nil))
	s.wait(testTimeout / 3)
	require.Nil(t, lastState(s.take()).PreviousVote)
	s.send(s.state(1, true, nil))
	s.wait(testTimeout / 3)
	require.Equal(t, s.vote(0, s.chain[5], silentRounds(4)+1), lastState(s.take()).PreviousVote)
}

func TestAMemberBehindIsSentTheCertificate(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	s.send(voteMessage(s.vote(2, s.chain[5], 1)))
	require.Equal(t, []Envelope{{To: []byte{2}, Message: certificateMessage(s.high)}}, s.take().Send)
}

func TestClaimingToBeBlockedDoesNotHoldUpTheRound(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	s.stall()
	round := s.m.Status().Round
	// The claim has the tip certified again at every State interval.
	for again := range uint32(3 * 8) {
		s.send(s.state(1, true, nil))
		s.send(s.state(2, false, nil))
		s.send(certificateMessage(s.certificate(s.chain[5], again+1)))
		s.wait(testTimeout / 3)
	}
	require.Greater(t, s.m.Status().Round, round)
}

func TestALongStallKeepsFewProposals(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	for round := range uint32(2 * maxOpenBlocks) {
		s.send(s.proposal(s.child(s.high, round), round))
	}
	require.GreaterOrEqual(t, s.m.Status().Round, uint32(2*maxOpenBlocks-1))
	require.LessOrEqual(t, len(s.m.blocks.proposals), 2*keptRounds)
	require.LessOrEqual(t, len(s.m.blocks.open), maxOpenBlocks)
}

func TestAFollowerSignsNothing(t *testing.T) {
	s := newStage(t, 4, 6).start(99)
	s.m.SetDue(s.now, true)
	s.send(s.proposal(s.child(s.high, 0), 0))
	s.wait(100 * testTimeout)
	require.Empty(t, s.take().Send)
	require.Equal(t, (*pb.VotingState)(nil), s.stored.Voting)
}
