package consensus

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func TestTheDURFilter(t *testing.T) {
	for _, c := range []struct {
		after  time.Duration
		height uint64
		round  uint32
		passes bool
	}{
		{0, 8, 0, true},
		{0, 8, 1, true},
		{0, 8, 3, false},
		{testTimeout, 8, 3, false},
		{2 * testTimeout, 8, 3, true},
		{0, 1000, 0, false},
		{time.Second, 1000, 0, true},
		{time.Hour, math.MaxUint64, math.MaxUint32, false},
	} {
		s := newStage(t, 4, 6).start(0)
		s.wait(c.after)
		s.send(voteMessage(s.signedVote(1, c.height, c.round, nil)))
		s.wait(testTimeout / 10)
		require.Equal(t, c.passes, len(s.take().Fetch) > 0, "%+v", c)
	}
}

func TestFutureVotesCannotMakeEveryCollectorBroadcast(t *testing.T) {
	const n = 16
	broadcasts := 0
	for seat := range n {
		s := newStage(t, n, 6)
		missed := s.child(s.high, 0)
		s.start(seat).send(&pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{
			Entries: []*pb.ChainEntry{{Block: missed, Certificate: s.certificate(missed, 0)}},
		}}})
		s.wait(10 * testTimeout) // an idle chain, on which any round passes DUR
		for round := range uint32(100) {
			s.send(voteMessage(s.signedVote((seat+1)%n, 8, round, nil)))
		}
		broadcasts += broadcastCertificates(s.take())
	}
	require.Positive(t, broadcasts)
	require.LessOrEqual(t, broadcasts, int(silentRounds(n)))
}

func TestAProposalThatOvertakesItsParentIsKept(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	first := s.child(s.high, 0)
	second := s.child(s.certificate(first, 0), 0)
	s.send(s.proposal(second, 0))
	s.send(s.proposal(first, 0))
	require.True(t, s.votedFor(second))
}

func TestMadeUpFutureMessagesAreForgotten(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	s.send(s.proposal(s.child(s.high, 0, func(b *pb.Block) { b.Header.Epoch = 99 }), 0))
	s.send(stateMessage(&pb.State{Position: &pb.Position{Epoch: 1, Height: math.MaxUint64}}))
	s.send(voteMessage(&pb.Vote{Epoch: 99, Height: 7}))
	require.Len(t, s.m.lag.postponed, 3)
	for range 20 {
		b := s.child(s.high, 0)
		s.high = s.certificate(b, 0)
		s.send(s.proposal(b, 0))
		s.wait(testTimeout / 3)
	}
	require.Empty(t, s.m.lag.postponed)
	require.Len(t, s.take().Fetch, hintTries)
}

func TestAFloodFromManyPeersStaysWithinBounds(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	far := s.proposal(s.child(s.high, 0, func(b *pb.Block) { b.Header.Epoch = 99 }), 0)
	for i := range 2000 {
		for _, msg := range []*pb.Message{far, voteMessage(&pb.Vote{Epoch: 1, Height: 8})} {
			require.NoError(t, s.m.Receive(s.now, Peer(fmt.Sprint(i)), msg))
		}
	}
	require.Len(t, s.m.lag.hints, maxHints)
	require.Len(t, s.m.lag.postponed, postponedProposals+4*4+256)
}
