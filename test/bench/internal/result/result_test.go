package result

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

func series(engine plan.Engine, metric plan.Metric, values ...float64) Series {
	s := Series{Engine: engine}
	for _, value := range values {
		s.Runs = append(s.Runs, Run{Variant: plan.BaseName, Status: OK, Seconds: 10, Metrics: map[plan.Metric]float64{metric: value}})
	}
	return s
}

func measured(t *testing.T, name string, all ...Series) Case {
	cases, err := plan.Match([]string{name})
	require.NoError(t, err)
	return Case{Case: cases[0], Series: all}
}

func verdict(t *testing.T, f *File, name string, metric plan.Metric, engine plan.Engine) Verdict {
	for _, v := range f.Verdicts() {
		if v.Case == name && v.Metric == metric && v.Engine == engine {
			return v
		}
	}
	require.FailNow(t, "no such target")
	return Verdict{}
}

func TestStatistics(t *testing.T) {
	require.Equal(t, 3.0, Median([]float64{9, 1, 3}))
	require.Equal(t, 2.5, Median([]float64{4, 1, 3, 2}))
	var falling []float64
	for i := 200; i > 0; i-- {
		falling = append(falling, float64(i))
	}
	require.Equal(t, 198.0, Percentile(falling, 99))
	require.Equal(t, 7.0, Percentile([]float64{7}, 99))
}

func TestGrowthIgnoresTheFirstQuarter(t *testing.T) {
	var samples []MemorySample
	for _, mb := range []float64{10, 50, 100, 100, 110, 120, 150, 150} {
		samples = append(samples, MemorySample{MB: mb})
	}
	growth, known := Growth(samples)
	require.True(t, known)
	require.Equal(t, 1.5, growth)
	_, known = Growth(samples[1:])
	require.False(t, known)
}

func TestBeats(t *testing.T) {
	for metric, higherWins := range map[plan.Metric]bool{plan.Throughput: true, plan.LatencyMedian: false} {
		runs := series(plan.CometBFT, metric, 1, 2).Runs
		require.Equal(t, higherWins, runs[1].Beats(runs[0], metric))
		require.True(t, runs[0].Beats(Run{Status: Failed}, metric))
		require.False(t, Run{Status: Failed}.Beats(runs[0], metric))
	}
}

func TestTargetsDivideMedians(t *testing.T) {
	// CometBFT's latency was best under a variant that made fewer blocks.
	rival := series(plan.CometBFT, plan.LatencyMedian, 1000)
	rival.Rejected = series(plan.CometBFT, plan.LatencyMedian, 800, 1200).Runs
	f := &File{Cases: []Case{
		measured(t, plan.Peak16, series(plan.Pipelined, plan.Throughput, 100, 3000, 9000),
			series(plan.Compatible, plan.Throughput, 2199), series(plan.CometBFT, plan.Throughput, 900, 1000, 5000)),
		measured(t, plan.Link8x16, series(plan.Pipelined, plan.Throughput, 4000, 4000, 4000)),
		measured(t, plan.Wide4, series(plan.Pipelined, plan.LatencyMedian, 760), rival),
		measured(t, plan.Peak5, series(plan.Pipelined, plan.PeakMemory, 300), series(plan.CometBFT, plan.PeakMemory, 200)),
		measured(t, plan.SDK4, series(plan.Pipelined, plan.PeakMemory, 210), series(plan.CometBFT, plan.PeakMemory, 100)),
	}}
	for _, want := range []struct {
		name    string
		metric  plan.Metric
		engine  plan.Engine
		ratio   float64
		outcome Outcome
		remark  string
	}{
		{plan.Peak16, plan.Throughput, plan.Pipelined, 3, Met, ""},
		{plan.Peak16, plan.Throughput, plan.Compatible, 2.199, Missed, "only 1 of 3 runs"},
		{plan.Link8x16, plan.Throughput, plan.Pipelined, 0.72, Met, ""},
		{plan.Wide4, plan.LatencyMedian, plan.Pipelined, 0.95, Missed, "only 1 of 3 runs"},
		{"", plan.PeakMemory, plan.Pipelined, 2.1, Missed, plan.SDK4},
	} {
		v := verdict(t, f, want.name, want.metric, want.engine)
		require.InDelta(t, want.ratio, *v.Ratio, 1e-9, want.name)
		require.Equal(t, want.outcome, v.Outcome, want.name)
		require.Equal(t, want.remark, v.Remark, want.name)
	}
	require.Equal(t, Unmeasured, verdict(t, f, plan.Link8x16, plan.Throughput, plan.Compatible).Outcome)
}

func TestNoTargetIsMetByAFlawedRun(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*Case)
		want  Outcome
	}{
		"no flaw":           {func(*Case) {}, Met},
		"a stall":           {func(c *Case) { c.Series[0].Runs[1].Status = Stalled }, Missed},
		"another window":    {func(c *Case) { c.Setup.Window++ }, Unmeasured},
		"a tuned LinSBFT":   {func(c *Case) { c.Series[0].Runs[0].Variant = "no-broadcast" }, Unmeasured},
		"half a search":     {func(c *Case) { c.Series[1].Searching = true }, Unmeasured},
		"an idle reference": {func(c *Case) { c.Series[1] = series(plan.CometBFT, plan.Throughput, 0) }, Unmeasured},
	} {
		peak := measured(t, plan.Peak5, series(plan.Pipelined, plan.Throughput, 900, 900, 900), series(plan.CometBFT, plan.Throughput, 1))
		c.spoil(&peak)
		require.Equal(t, c.want, verdict(t, &File{Cases: []Case{peak}}, plan.Peak5, plan.Throughput, plan.Pipelined).Outcome, name)
	}
	short := &File{Cases: []Case{measured(t, plan.Memory16, series(plan.Pipelined, plan.MemoryGrowth, 1))}}
	require.Equal(t, Unmeasured, verdict(t, short, plan.Memory16, plan.MemoryGrowth, plan.Pipelined).Outcome)
}

func TestAddReplacesByEngineAndSetup(t *testing.T) {
	f := new(File)
	values := func(engine plan.Engine) []float64 { return f.Case(plan.Peak5).Of(engine).Values(plan.Throughput) }
	f.Add(measured(t, plan.Peak5, series(plan.Pipelined, plan.Throughput, 1), series(plan.CometBFT, plan.Throughput, 2)))
	require.False(t, f.Add(measured(t, plan.Peak5, series(plan.Pipelined, plan.Throughput, 3))))
	require.False(t, f.Add(measured(t, plan.Peak5)))
	require.Equal(t, []float64{3}, values(plan.Pipelined))
	require.Equal(t, []float64{2}, values(plan.CometBFT))

	changed := measured(t, plan.Peak5, series(plan.Pipelined, plan.Throughput, 4))
	changed.Setup.TimeoutPropose++
	require.True(t, f.Add(changed))
	require.Empty(t, values(plan.CometBFT))
}

func TestSaveAndLoad(t *testing.T) {
	path := filepath.Join(t.TempDir(), "results.json")
	f := &File{Version: Version, Cases: []Case{measured(t, plan.Peak5, series(plan.Pipelined, plan.Throughput, 7))}}
	require.NoError(t, f.Save(path))
	loaded, err := Load(path)
	require.NoError(t, err)
	require.Equal(t, f.Cases[0].Setup, loaded.Cases[0].Setup)
	require.Equal(t, f.Cases[0].Series, loaded.Cases[0].Series)

	f.Version++
	require.NoError(t, f.Save(path))
	_, err = Load(path)
	require.ErrorContains(t, err, "has version 2")
}
