package network

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"
)

// offline returns a network that has no sockets.
func offline() *Network {
	n := &Network{config: fuzzConfig(nil), logger: log.NewNopLogger(), table: newTable(Address{})}
	n.advancedAt.Store(new(time.Now().Add(time.Hour))) // however slowly the test runs
	return n
}

// join adds links that have no writers, and so never drain.
func (n *Network) join(s standing, count int) (links []*link) {
	for range count {
		l := newLink(p2p.ID(fmt.Sprint(len(n.table.links))))
		l.conn, l.outbound, l.configured = &connection{}, s == dialled, s == trusted
		n.table.add(l, time.Now())
		n.budget.open(l)
		links = append(links, l)
	}
	return links
}

func TestFullPoolTakesFromWhoHoldsMost(t *testing.T) {
	n, now := offline(), time.Now()
	take := func(l *link, length int) *claim { return n.budget.take(l, &parcel{length: length}, nil, now) }
	crowd, modest := n.join(inbound, 40), n.join(inbound, 1)[0]
	kept := take(modest, 64<<10)
	for _, l := range crowd {
		for range 100 {
			take(l, 256<<10)
		}
	}
	room := poolBytes[poolOf(inbound, 0)]
	require.InDelta(t, room-128<<10, n.budget.inUse(), 128<<10)
	require.NotNil(t, kept.parcel)
	require.NotNil(t, take(modest, 256<<10), "it is below an even share")
	require.Nil(t, take(modest, 4<<20))
	require.NotNil(t, take(n.join(dialled, 1)[0], 4<<20))
	require.NotNil(t, take(n.join(trusted, 1)[0], 4<<20))

	now = now.Add(stallTime + 1)
	require.NotNil(t, take(modest, 4<<20), "stalled messages give way to anyone")
}

func TestLargeMessageIsKeptWhileItMoves(t *testing.T) {
	n, now := offline(), time.Now()
	links := n.join(inbound, 2)
	take := func(l *link, length int) *claim { return n.budget.take(l, &parcel{length: length}, nil, now) }
	largest := take(links[0], MaxSyncBytes)
	require.NotNil(t, largest, "an empty pool takes any size")
	for range 100 {
		now = now.Add(pieceTime)
		require.NotNil(t, n.budget.advance(largest, now))
		require.Nil(t, take(links[1], largeBytes+1))
	}
	require.NotNil(t, take(links[1], 100), "small messages have their own pool")
	now = now.Add(2 * stallTime)
	n.budget.advance(largest, now)
	now = now.Add(2 * pieceTime)
	require.NotNil(t, take(links[1], largeBytes+1), "a trickle is a stall")
	require.Nil(t, n.budget.advance(largest, now))
}

func TestTheMessageThatHasComeFurthestIsSpared(t *testing.T) {
	n, now := offline(), time.Now()
	links := n.join(inbound, 2)
	take := func(l *link) *claim { return n.budget.take(l, &parcel{length: 10 << 20}, nil, now) }
	moving, waiting := take(links[0]), take(links[0])
	require.NotNil(t, take(links[1]))
	require.NotNil(t, moving.parcel)
	require.Nil(t, waiting.parcel)
}

func TestBroadcastCountsOnce(t *testing.T) {
	n := offline()
	links := n.join(inbound, 40)
	n.Broadcast(Txs, make([]byte, 4<<20))
	for _, l := range links {
		require.Equal(t, 4<<20+frameOverhead, l.lanes[Txs].backlog())
	}
	require.Equal(t, 4<<20+parcelOverhead+40*claimOverhead, n.budget.inUse())
}

func TestStrangersPayForWhatTheyRelayToValidators(t *testing.T) {
	n := offline()
	strangers, validators := n.join(inbound, 40), n.join(trusted, 10)
	for i := range 400 {
		n.enqueue(strangers[i%40], validators[i/40], Txs, &parcel{length: 1 << 20})
	}
	queued := 0
	for _, l := range validators {
		queued += l.lanes[Txs].backlog()
	}
	require.InDelta(t, poolBytes[poolOf(inbound, 0)]-1<<20, queued, 1<<20)
	require.Zero(t, n.budget.used[poolOf(trusted, 0)])
}

func TestBudgetBalances(t *testing.T) {
	n, random := offline(), rand.New(rand.NewPCG(1, 2))
	links := append(append(n.join(inbound, 5), n.join(dialled, 3)...), n.join(trusted, 2)...)
	pick := func() *link { return links[random.IntN(len(links))] }
	for range 20_000 {
		p, ch := &parcel{length: random.IntN(1 << random.IntN(25))}, Channel(random.IntN(channelCount))
		n.enqueue(nil, pick(), ch, p)
		n.enqueue(pick(), pick(), ch, p)
		if c := pick().lanes[ch].pop(); c != nil {
			require.NotNil(t, c.parcel, "a revoked frame leaves its lane")
			n.budget.release(c)
		}
		for pool, used := range n.budget.used {
			if used > poolBytes[pool] {
				t.Fatalf("pool %d holds %d bytes", pool, used)
			}
		}
	}
	require.NotZero(t, n.budget.inUse())
	for _, l := range links {
		l.conn.link.Store(l)
		n.closeLink(l.conn)
		require.False(t, n.enqueue(nil, l, Sync, &parcel{}))
	}
	require.Zero(t, n.budget.used)
	for _, l := range links {
		for _, a := range l.accounts {
			require.Zero(t, a.held)
		}
	}
}

func TestSlowLargeAnswersOfAFewValidatorsShutOutNoOther(t *testing.T) {
	n, now := offline(), time.Now()
	take := func(l *link, length int) *claim { return n.budget.take(l, &parcel{length: length}, nil, now) }
	for _, l := range n.join(trusted, 3) {
		require.NotNil(t, take(l, 106<<20))
	}
	require.NotNil(t, take(n.join(trusted, 1)[0], 21<<20))
}
