package trial

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/bench/internal/cluster"
	"github.com/linsbft/linsbft/test/bench/internal/load"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
	"github.com/linsbft/linsbft/test/bench/internal/rpc"
)

func at(second int) time.Time { return time.Unix(int64(second), 0) }

func TestPhasesEndOnBlocksWithTxs(t *testing.T) {
	for name, c := range map[string]struct {
		every, filledAt int
		want            []int
	}{
		"fast blocks":               {1, 0, []int{4, 14}},
		"slow blocks stretch":       {3, 0, []int{6, 21}},
		"stretching has a limit":    {20, 0, []int{20, 60}},
		"the window must be filled": {1, 7, []int{7, 17}},
	} {
		k := clock{warmup: 4 * time.Second, duration: 10 * time.Second, loaded: true, since: at(0)}
		var ends []int
		for second := 1; k.phase != finished; second++ {
			commit := rpc.Commit{At: at(second)}
			if second%c.every == 0 {
				commit.Txs = 1
			}
			if k.observe(commit, second >= c.filledAt) {
				ends = append(ends, second)
			}
		}
		require.Equal(t, c.want, ends, name)
	}
}

func TestSummarize(t *testing.T) {
	r := &record{
		commits: make([]rpc.Commit, 7), firstTimed: 2, began: at(10), ended: at(20), peakMB: 80,
		before: cluster.Usage{EngineCPU: 1, ToolCPU: 1, MachineCPU: 100, WireBytes: 500, WireCounted: true},
		after:  cluster.Usage{EngineCPU: 11, ToolCPU: 2, MachineCPU: 113, WireBytes: 3740, WireCounted: true},
	}
	run := r.summarize(&load.Tally{Txs: 3, TxBytes: 540, LatenciesMs: []float64{30, 10, 20}}, plan.Setup{Window: 1}, 4)
	require.Equal(t, result.OK, run.Status)
	require.Equal(t, map[plan.Metric]float64{
		plan.Throughput: 0.3, plan.LatencyMedian: 20, plan.LatencyP99: 30, plan.BlockRate: 0.5, plan.TxsPerBlock: 0.6,
		plan.BytesPerBlock: 648, plan.Amplification: 2,
		plan.EngineCPU: 0.25, plan.ToolCPU: 0.1, plan.OtherCPU: 0.2, plan.PeakMemory: 80,
	}, run.Metrics)
}

func TestSyncIsRatedWithAndWithoutItsStart(t *testing.T) {
	run := summarizeSync(at(0), rpc.Commit{Height: 20, At: at(3)}, rpc.Commit{Height: 2000, Txs: 19_000, At: at(5)})
	require.Equal(t, map[plan.Metric]float64{plan.BlockRate: 400, plan.SteadyRate: 990, plan.TxsPerBlock: 9.5}, run.Metrics)
}

func TestStalledRunInventsNoFigures(t *testing.T) {
	r := &record{began: at(0), ended: at(30), stall: "no progress"}
	run := r.summarize(new(load.Tally), plan.Setup{Window: 1}, 4)
	require.Equal(t, result.Stalled, run.Status)
	require.Equal(t, map[plan.Metric]float64{plan.Throughput: 0, plan.BlockRate: 0}, run.Metrics)
}
