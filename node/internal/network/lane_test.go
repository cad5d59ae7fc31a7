package network

import (
	"fmt"
	"testing"

	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

func TestFloodingSourceHurtsOnlyItself(t *testing.T) {
	q := newLane(10 * frameOverhead)
	flood, vote := &claim{}, &claim{length: 4}
	for range 10 {
		require.True(t, q.push("flooder", flood))
	}
	require.False(t, q.push("flooder", flood))
	require.True(t, q.push("honest", vote))
	require.Same(t, flood, q.pop())
	require.Same(t, vote, q.pop())
	for range 9 {
		require.Same(t, flood, q.pop())
	}
	require.Nil(t, q.pop())
	require.Zero(t, q.backlog())
}

func TestManySourcesAreBoundedAndLeaveRoomForOurOwn(t *testing.T) {
	q := newLane(1 << 20)
	frame := &claim{length: 1 << 20}
	for i := range 100 {
		q.push(p2p.ID(fmt.Sprint(i)), frame)
	}
	require.LessOrEqual(t, q.backlog(), maxRelayQueueBytes+queuedSize(frame))
	require.True(t, q.push(local, frame))
}

func TestRelayingStopsAtTheBudgetAndTheHopLimit(t *testing.T) {
	from := newLink("stranger")
	require.EqualValues(t, 1, passOn(from, &pb.Frame{}, false).Hops)
	require.Nil(t, passOn(from, &pb.Frame{Hops: maxCost - 1}, false))

	from.strangerBudget.SetLimit(1)
	large := &pb.Frame{Body: make([]byte, MaxConsensusBytes+1)}
	require.NotNil(t, passOn(from, large, false))
	require.Nil(t, passOn(from, large, false))
	require.NotNil(t, passOn(from, large, true))
}
