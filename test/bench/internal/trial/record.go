package trial

import (
	"time"

	"github.com/linsbft/linsbft/test/bench/internal/cluster"
	"github.com/linsbft/linsbft/test/bench/internal/load"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
	"github.com/linsbft/linsbft/test/bench/internal/rpc"
)

// record is what was seen during a run. If it stalled while warming up, all of it counts as timed.
type record struct {
	commits       []rpc.Commit
	firstTimed    int
	began, ended  time.Time
	before, after cluster.Usage
	memory        []result.MemorySample
	peakMB        float64
	stall         string
}

// summarize works out the figures, given how many validators were running.
func (r *record) summarize(tally *load.Tally, setup plan.Setup, live int) result.Run {
	run := result.Run{
		Status: result.OK, Problem: r.stall, Seconds: r.ended.Sub(r.began).Seconds(),
		Blocks: len(r.commits) - r.firstTimed, Txs: tally.Txs, Wasted: tally.Wasted,
		Metrics: map[plan.Metric]float64{}, Memory: r.memory,
	}
	if r.stall != "" {
		run.Status = result.Stalled
	}
	set := func(metric plan.Metric, known bool, amount, per float64) {
		if known && per > 0 {
			run.Metrics[metric] = amount / per
		}
	}
	set(plan.BlockRate, true, float64(run.Blocks), run.Seconds)
	set(plan.Throughput, setup.Window > 0, float64(run.Txs), run.Seconds)
	set(plan.TxsPerBlock, setup.Window > 0, float64(run.Txs), float64(run.Blocks))
	if run.Txs > 0 {
		run.Metrics[plan.LatencyMedian] = result.Median(tally.LatenciesMs)
		run.Metrics[plan.LatencyP99] = result.Percentile(tally.LatenciesMs, 99)
	}

	wire, counted := float64(r.after.WireBytes-r.before.WireBytes), r.before.WireCounted && r.after.WireCounted
	set(plan.BytesPerBlock, counted, wire, float64(run.Blocks))
	set(plan.Amplification, counted, wire, float64(tally.TxBytes)*float64(live-1))

	engines, apps := r.after.EngineCPU-r.before.EngineCPU, r.after.AppCPU-r.before.AppCPU
	tool, machine := r.after.ToolCPU-r.before.ToolCPU, r.after.MachineCPU-r.before.MachineCPU
	set(plan.EngineCPU, machine > 0, engines, run.Seconds*float64(live))
	set(plan.AppCPU, apps > 0, apps, run.Seconds*float64(live))
	set(plan.ToolCPU, machine > 0, tool, run.Seconds)
	set(plan.OtherCPU, machine > 0, max(0, machine-engines-apps-tool), run.Seconds)

	set(plan.PeakMemory, r.peakMB > 0, r.peakMB, 1)
	growth, known := result.Growth(r.memory)
	set(plan.MemoryGrowth, known, growth, 1)
	return run
}
