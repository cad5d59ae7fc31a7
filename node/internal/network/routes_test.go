package network

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// graph runs the routing tables of validators against each other on a made-up clock.
type graph struct {
	t      *testing.T
	tables []*table
	index  map[p2p.ID]int
	now    time.Time
}

func nodeID(i int) p2p.ID { return p2p.ID(fmt.Sprint("node", i)) }

func newGraph(t *testing.T, size int) *graph {
	g := &graph{t: t, index: map[p2p.ID]int{}, now: time.Unix(1000, 0)}
	var keys []crypto.PubKey
	for i := range size {
		keys = append(keys, ed25519.GenPrivKeyFromSecret(fmt.Append(nil, i)).PubKey())
	}
	for i, key := range keys {
		g.tables = append(g.tables, newTable(Address(key.Address())))
		g.tables[i].setValidators(keys, g.now)
		g.index[nodeID(i)] = i
	}
	return g
}

func (g *graph) connect(i, j int) {
	for _, ends := range [][2]int{{i, j}, {j, i}} {
		l := newLink(nodeID(ends[1]))
		l.announcement, l.validator = &pb.Announcement{}, g.tables[ends[1]].self
		g.tables[ends[0]].add(l, g.now)
	}
}

func (g *graph) cut(i, j int) {
	g.tables[i].remove(g.tables[i].links[nodeID(j)], g.now)
	g.tables[j].remove(g.tables[j].links[nodeID(i)], g.now)
}

// settle exchanges updates until none has been sent for longer than any
// hold-down, and returns how many there were.
func (g *graph) settle() (updates int) {
	for idle := 0; idle < 50; idle++ {
		var deliveries []func() error
		for i, table := range g.tables {
			table.expire(g.now)
			for id, l := range table.links {
				if update := table.nextUpdate(l, nil); update != nil {
					far := g.tables[g.index[id]]
					deliveries = append(deliveries, func() error { return far.hear(far.links[nodeID(i)], update, g.now) })
				}
			}
		}
		g.now = g.now.Add(50 * time.Millisecond)
		for _, deliver := range deliveries {
			require.NoError(g.t, deliver())
			updates, idle = updates+1, 0
		}
		require.Less(g.t, updates, 100_000, "the routes never settle")
	}
	return updates
}

// distances returns each node's distance from one, and leaves out those that cannot reach it.
func (g *graph) distances(to int) map[int]int {
	distance := map[int]int{to: 0}
	for queue := []int{to}; len(queue) > 0; queue = queue[1:] {
		for id := range g.tables[queue[0]].links {
			if _, seen := distance[g.index[id]]; !seen {
				distance[g.index[id]] = distance[queue[0]] + 1
				queue = append(queue, g.index[id])
			}
		}
	}
	return distance
}

// walk follows next hops and returns their number, or zero if they lead nowhere.
func (g *graph) walk(from, to int) int {
	target := g.tables[to].self
	for hops := 1; ; hops++ {
		next := g.tables[from].nextHops(target)
		if len(next) == 0 {
			return 0
		}
		require.Less(g.t, hops, len(g.tables), "a loop")
		at := g.index[next[0].id]
		if at == to {
			return hops
		}
		require.True(g.t, g.tables[at].links[nodeID(from)].heard[target].viaYou, "the relay knows its subscriber")
		from = at
	}
}

func TestRandomGraphsSettleOnShortestPaths(t *testing.T) {
	t.Parallel()
	const size = 10
	for seed := range uint64(20) {
		random, g := rand.New(rand.NewPCG(seed, 0)), newGraph(t, size)
		for range 10 {
			for range 3 {
				i, j := random.IntN(size), random.IntN(size)
				if g.tables[i].links[nodeID(j)] != nil {
					g.cut(i, j)
				} else if i != j && len(g.tables[i].links) < 3 {
					g.connect(i, j)
				}
			}
			g.settle()
			for to := range size {
				distance := g.distances(to)
				for from := range size {
					require.Equal(t, distance[from], g.walk(from, to), "seed %d, from %d to %d", seed, from, to)
				}
			}
		}
	}
}

func TestDeadValidatorCostsOneUpdateOnEachLink(t *testing.T) {
	t.Parallel()
	const size = 16
	g := newGraph(t, size)
	for i := range size {
		for j := range i {
			g.connect(i, j)
		}
	}
	g.settle()
	for i := 1; i < size; i++ {
		g.cut(0, i)
	}
	require.Equal(t, (size-1)*(size-2), g.settle())
	require.Zero(t, g.walk(1, 0))
}

func TestStallsMoveARouteAndLeaveNoLoop(t *testing.T) {
	t.Parallel()
	// Node 0 reaches node 1 through 2, or the long way through 3, 4 and 5.
	g := newGraph(t, 6)
	for _, edge := range [][2]int{{0, 2}, {2, 1}, {0, 3}, {3, 4}, {4, 5}, {5, 1}} {
		g.connect(edge[0], edge[1])
	}
	g.settle()
	if g.tables[3].routes[g.tables[1].self].parent.id == nodeID(0) {
		g.tables[3].rotate(g.now)
		g.settle()
	}
	require.Equal(t, 2, g.walk(0, 1))
	g.tables[0].rotate(g.now)
	g.settle()
	require.Equal(t, 4, g.walk(0, 1))

	for range 10 {
		for _, table := range g.tables {
			table.rotate(g.now)
		}
		g.settle()
		for from := 1; from < len(g.tables); from++ {
			require.NotZero(t, g.walk(from, 0))
		}
	}
	g.now = g.now.Add(pinTime)
	g.settle()
	require.Equal(t, 2, g.walk(0, 1))
}

func TestStrangersOffersAndOldUpdatesLose(t *testing.T) {
	g := newGraph(t, 2)
	table, far := g.tables[0], g.tables[1].self
	sentry, stranger := newLink("sentry"), newLink("stranger")
	sentry.configured = true
	offer := func(l *link, sequence uint64, cost uint32) {
		require.NoError(t, table.hear(l, &pb.Control{Sequence: sequence, Routes: []*pb.Route{{Validator: far[:], Cost: cost}}}, g.now))
	}
	table.add(sentry, g.now)
	table.add(stranger, g.now)
	offer(stranger, 1, 1)
	offer(sentry, 2, 3)
	offer(sentry, 1, 0)
	require.Equal(t, []*link{sentry}, table.nextHops(far))
}

func TestRoutesFromOnePeerAreBounded(t *testing.T) {
	g := newGraph(t, 1)
	flood := func(l *link) error {
		g.tables[0].add(l, g.now)
		for sequence := uint64(1); sequence <= 20; sequence++ {
			update := &pb.Control{Sequence: sequence}
			for i := range maxRoutesPerUpdate {
				update.Routes = append(update.Routes, &pb.Route{Validator: fmt.Appendf(nil, "%10d%10d", sequence, i), Cost: 1})
			}
			if err := g.tables[0].hear(l, update, g.now); err != nil {
				return err
			}
		}
		return nil
	}
	stranger, configured := newLink("stranger"), newLink("configured")
	configured.configured = true
	require.NoError(t, flood(stranger))
	require.InDelta(t, len(g.tables[0].routes)+maxStrangerRoutes, len(stranger.heard), 1)
	require.ErrorContains(t, flood(configured), "routes to more than")
}
