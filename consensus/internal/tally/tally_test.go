package tally

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

var rule = func() quorum.Rule {
	powers, err := quorum.NewPowers([]int64{1, 10, 100, 1000, 10000}, 3)
	if err != nil {
		panic(err)
	}
	return quorum.Fixed(powers)
}()

func vote(seat uint32, height uint64, round uint32, hash string) *pb.Vote {
	return &pb.Vote{Seat: seat, Height: height, Round: round, BlockHash: []byte(hash)}
}

func TestASeatCountsOnceInARound(t *testing.T) {
	tally := New()
	first := vote(2, 1, 0, "a")
	for _, v := range []*pb.Vote{first, vote(2, 1, 0, "a"), vote(2, 1, 0, "b"), vote(2, 1, 0, "")} {
		require.Same(t, first, tally.Add(v, rule))
	}
	for _, v := range []*pb.Vote{vote(0, 1, 0, "a"), vote(1, 1, 0, "b"), vote(3, 1, 0, ""), vote(4, 1, 1, "a")} {
		require.Same(t, v, tally.Add(v, rule))
	}
	round := tally.Round(1, 0)
	require.Equal(t, []int{4, 2, 1, 0, 2},
		[]int{round.Voters().Seats, round.Count([]byte("a")).Seats, round.Count([]byte("b")).Seats, round.Count(nil).Seats, round.Most().Seats})
	require.Equal(t, []*pb.Vote{vote(0, 1, 0, "a"), first}, round.For([]byte("a")))
	require.Equal(t, []int64{1111, 101}, []int64{round.Voters().Power(), round.Count([]byte("a")).Power()})
}

func TestAVoteForABlockReplacesAnEmptyOne(t *testing.T) {
	tally := New()
	tally.Add(vote(0, 1, 1, ""), rule)
	tally.Add(vote(0, 1, 1, "a"), rule)
	require.Equal(t, 1, tally.Round(1, 1).Voters().Seats)
	require.Equal(t, 1, tally.Round(1, 1).Count([]byte("a")).Seats)
}

func TestAFloodPushesOutOnlyItsOwnVotes(t *testing.T) {
	tally := New()
	tally.Add(vote(0, 1, 0, "a"), rule)
	for round := range uint32(1000) {
		tally.Add(vote(1, 1, round, "a"), rule)
	}
	require.Equal(t, []*pb.Vote{vote(0, 1, 0, "a")}, tally.Round(1, 0).For([]byte("a")))
	require.Equal(t, 1, tally.Round(1, 0).Most().Seats)
	require.Len(t, tally.rounds, 1+perSeat)
}

func TestReplaysDoNotPushOutAVoteAtThePreviousHeight(t *testing.T) {
	tally := New()
	for round := range uint32(perSeat) {
		tally.Add(vote(0, 2, round, "child"), rule)
	}
	live := tally.Add(vote(0, 1, 20, "a"), rule)
	for round := range uint32(20) {
		tally.Add(vote(0, 1, round, "a"), rule)
	}
	require.Same(t, live, tally.Round(1, 20).Vote(0))
	require.Nil(t, tally.Add(vote(0, 1, 0, "a"), rule))
}

func TestFinalHeightsAreDropped(t *testing.T) {
	tally := New()
	tally.Add(vote(0, 1, 0, "a"), rule)
	tally.Add(vote(0, 2, 0, "b"), rule)
	tally.DropThrough(1)
	require.Zero(t, tally.Round(1, 0).Voters().Seats)
	require.Equal(t, 1, tally.Round(2, 0).Voters().Seats)
	require.Len(t, tally.recent, 1)
}
