package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	"github.com/linsbft/linsbft/test/sim"
)

func reach(t *testing.T, w *sim.World, limit time.Duration, done func() bool) {
	t.Helper()
	ok, err := w.RunUntil(limit, done)
	require.NoError(t, err)
	require.True(t, ok, "stuck at heights %d to %d", w.Lowest(), w.Height())
}

func advance(t *testing.T, w *sim.World, blocks uint64) {
	t.Helper()
	target := w.Height() + blocks
	reach(t, w, time.Hour, func() bool { return w.Height() >= target })
}

// keyed returns a network whose threshold key is in force.
func keyed(t *testing.T, cfg sim.Config) *sim.World {
	t.Helper()
	w := sim.New(cfg)
	reach(t, w, time.Hour, func() bool { return !w.Nodes[0].Status().NeedsKey })
	advance(t, w, 3)
	return w
}

func TestAnOrdinaryHeightCostsAtMost2nMessages(t *testing.T) {
	for _, n := range []int{5, 16, 64, 256} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			w := keyed(t, sim.Config{Seed: 1, Seats: n, FaultModel: consensus.Changing})
			const heights = 20
			before := w.Sent
			advance(t, w, heights)
			require.LessOrEqual(t, w.Sent-before, heights*2*n)
			require.Greater(t, w.Sent-before, heights*n)
			require.NotEmpty(t, w.Nodes[0].Status().Certificate.ThresholdSignature)
		})
	}
}

func TestADeadCollectorCostsOneTimeOut(t *testing.T) {
	for _, n := range []int{5, 16, 64, 256} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			w := keyed(t, sim.Config{Seed: 2, Seats: n, FaultModel: consensus.Changing})
			// Wait until a collector has just certified a block, then kill the next one.
			var dead int
			var s consensus.Status
			for {
				advance(t, w, 1)
				s = w.Nodes[slices.IndexFunc(w.Nodes, func(n *sim.Node) bool { return n.Height() == w.Height() })].Status()
				if dead = s.Epoch.Collector(s.Tip, 0); dead != s.Seat && dead != s.Epoch.Collector(s.Tip, 1) {
					break
				}
			}
			w.Nodes[dead].Crash(false)
			start, sent := w.Now, w.Sent
			next := w.Nodes[s.Epoch.Collector(s.Tip, 1)]
			reach(t, w, time.Hour, func() bool { return next.Status().Tip.Height > s.Tip.Height })
			t.Logf("%d messages", w.Sent-sent)

			after := next.Status()
			require.EqualValues(t, 0, after.Tip.Round, "the block of round 0 survives")
			require.EqualValues(t, 1, after.Certificate.Round)
			require.InDelta(t, sim.Timeout, w.Now.Sub(start), float64(sim.Timeout/10))
			require.LessOrEqual(t, w.Sent-sent, 3*n+w.Faults(), "a proposal, two rounds of votes, and late votes of the height before")

			// From two heights on it is passed over.
			advance(t, w, 2)
			start = w.Now
			advance(t, w, 40)
			require.Less(t, w.Now.Sub(start), sim.Timeout)
		})
	}
}

func TestAPassedOverMemberLeadsAgainOnceItVotes(t *testing.T) {
	w := keyed(t, sim.Config{Seed: 3, Seats: 5, FaultModel: consensus.Changing})
	passed := func() []*pb.PassedOver { return w.Nodes[0].Status().Tip.PassedOver }
	w.Nodes[4].Crash(false)
	// The leader whose block it failed to collect is under suspicion for a minute.
	reach(t, w, 70*time.Second, func() bool { return len(passed()) == 1 && passed()[0].Seat == 4 })
	w.Nodes[4].Start()
	reach(t, w, 10*time.Second, func() bool { return len(passed()) == 0 })
}

func TestABlockIsFinalSoonAfterALongOutage(t *testing.T) {
	for seed := range uint64(40) {
		cfg := sim.Config{Seed: seed, Seats: []int{4, 5, 7, 16}[seed%4], FaultModel: consensus.Static, Pace: time.Second}
		w := keyed(t, cfg)
		require.NoError(t, w.Run(w.Upto(time.Second)))
		if seed%2 == 0 {
			for _, n := range w.Nodes[:w.Faults()+1] {
				n.Crash(true)
			}
		} else {
			w.Links.Side = make([]int, cfg.Seats)
			for i := range w.Links.Side {
				w.Links.Side[i] = i % 2
			}
		}
		require.NoError(t, w.Run(10*time.Minute))
		w.Heal()
		height := w.Height()
		ok, err := w.RunUntil(10*time.Second, func() bool { return w.Lowest() > height })
		require.NoError(t, err)
		require.True(t, ok, "seed %d", seed)
	}
}

func TestAnIdleChainRestsAndWakes(t *testing.T) {
	w := keyed(t, sim.Config{Seed: 4, Seats: 5, FaultModel: consensus.Changing})
	for _, n := range w.Nodes {
		n.Idle = true
	}
	require.NoError(t, w.Run(time.Second))
	height := w.Height()
	require.NoError(t, w.Run(time.Hour))
	require.Equal(t, height, w.Height())
	require.Equal(t, height, w.Lowest())

	for _, n := range w.Nodes {
		n.Idle = false
	}
	advance(t, w, 3)
}

func TestTwinsAreCaught(t *testing.T) {
	w := sim.New(sim.Config{Seed: 5, Seats: 4, Twins: 1, FaultModel: consensus.Static})
	reach(t, w, time.Hour, func() bool { return len(w.Evidence) > 0 })
	require.EqualValues(t, 0, w.Evidence[0].Seat)
}

func TestRealKeysAcrossEpochsAndRestarts(t *testing.T) {
	w := sim.New(sim.Config{Seed: 6, Seats: 5, Spares: 2, FaultModel: consensus.Changing, EpochLength: 30, RealCrypto: true})
	keys := map[string]bool{}
	for len(keys) < 3 {
		advance(t, w, 4)
		restarted := w.Nodes[w.Rand.IntN(len(w.Nodes))]
		restarted.Crash(false)
		restarted.Start()
		if s := w.Nodes[0].Status(); len(s.Certificate.GetThresholdSignature()) > 0 {
			keys[string(s.Epoch.GroupKey())] = true
		}
		require.Less(t, w.Height(), uint64(400), "only %d epochs had a key", len(keys))
	}
}
