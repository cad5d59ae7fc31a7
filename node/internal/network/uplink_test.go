package network

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestUplinkSpacesFrames(t *testing.T) {
	const tenthOfASecond = 87_000 - meanFraming
	u, now := uplink{stated: 1_000_000}, time.Unix(1, 0)
	require.Zero(t, u.book(now, tenthOfASecond))
	require.Equal(t, 50*time.Millisecond, u.book(now, tenthOfASecond))
	require.Equal(t, 150*time.Millisecond, u.book(now, tenthOfASecond))

	now = now.Add(time.Hour)
	require.Zero(t, u.book(now, tenthOfASecond))
	require.Equal(t, 50*time.Millisecond, u.book(now, 0), "an idle hour earns no more than the slack")

	var unknown uplink
	unknown.book(now, MaxTxsBytes)
	require.Zero(t, unknown.book(now, MaxTxsBytes))
}

func TestVotesPassTransactionsThatWaitForTheUplink(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2)
	a, b := nodes[0], nodes[1]
	a.config.UplinkRate = minUplinkRate - 1
	_, err := New(a.config)
	require.ErrorContains(t, err, "at least 10000 bytes per second")

	a.config.UplinkRate = minUplinkRate
	mesh(nodes)
	startAll(nodes, nodes)
	a.awaitPeers(1)
	sixteenMinutes := make([]byte, 8<<20)
	a.Broadcast(Txs, sixteenMinutes)
	eventually(t, "the writer to take the batch", func() bool { return a.Backlog(Txs) == 0 })
	// As many bytes on another channel show that the batch is held, and not merely long.
	for _, vote := range []string{strings.Repeat("v", MaxConsensusBytes), strings.Repeat("w", MaxConsensusBytes)} {
		a.Broadcast(Consensus, []byte(vote))
		b.inbox[Consensus].await(t, vote)
	}
	require.False(t, b.inbox[Txs].has(sixteenMinutes))
}

func TestDistanceIsNoQueue(t *testing.T) {
	const ms = time.Millisecond
	require.Zero(t, queueDelay(socketState{roundTrip: 290 * ms, best: 200 * ms}, 590*ms))
	require.Equal(t, 100*ms, queueDelay(socketState{roundTrip: 400 * ms, best: 200 * ms}, 0))
	require.Equal(t, 497*ms, queueDelay(socketState{roundTrip: 50 * ms, best: ms}, 500*ms))
}
