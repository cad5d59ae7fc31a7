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
		s.Runs = append(s.Runs, Run{Status: OK, Seconds: 10, Metrics: map[plan.Metric]float64{metric: value}})
	}
	return s
}

func measured(t *testing.T, name string, all ...Series) Case {
	cases, err := plan.Match([]string{name})
	require.NoError(t, err)
	return Case{Case: cases[0], Series: all}
}

func verdict(t *testing.T, f *File, name string, basis Basis, engine plan.Engine) Verdict {
	for _, v := range f.Verdicts() {
		if v.Case == name && v.Basis == basis && v.Engine == engine {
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
	f := &File{Cases: []Case{
		measured(t, plan.Peak16, series(plan.Pipelined, plan.Throughput, 100, 3000, 9000),
			series(plan.Compatible, plan.Throughput, 1999), series(plan.CometBFT, plan.Throughput, 900, 1000, 5000)),
		measured(t, plan.Dead3, series(plan.Pipelined, plan.Throughput, 1500)),
		measured(t, plan.Link8x16, series(plan.Pipelined, plan.Throughput, 2750)),
		measured(t, plan.Light16, series(plan.Pipelined, plan.LatencyMedian, 200), series(plan.CometBFT, plan.LatencyMedian, 1000)),
	}}
	for _, want := range []struct {
		name    string
		basis   Basis
		engine  plan.Engine
		ratio   float64
		outcome Outcome
	}{
		{plan.Peak16, OverCometBFT, plan.Pipelined, 3, Met},
		{plan.Peak16, OverCometBFT, plan.Compatible, 1.999, Missed},
		{plan.Dead3, OverOwnPeak, plan.Pipelined, 0.5, Missed},
		{plan.Link8x16, OverLinkLimit, plan.Pipelined, 0.495, Met},
		{plan.Light16, OverCometBFT, plan.Pipelined, 0.2, Met},
	} {
		v := verdict(t, f, want.name, want.basis, want.engine)
		require.InDelta(t, want.ratio, *v.Ratio, 1e-9, want.name)
		require.Equal(t, want.outcome, v.Outcome, want.name)
	}
	require.Equal(t, Unmeasured, verdict(t, f, plan.Link8x16, OverCometBFT, plan.Pipelined).Outcome)
}

func TestNoTargetIsMetByAFlawedRun(t *testing.T) {
	stalled := series(plan.Pipelined, plan.Throughput, 900, 900, 900)
	stalled.Runs[1].Status = Stalled
	shrunk := measured(t, plan.Link8x64, series(plan.Pipelined, plan.Throughput, 900))
	shrunk.Setup.Validators = 4
	f := &File{Cases: []Case{
		measured(t, plan.Link8x32, stalled), shrunk,
		measured(t, plan.Memory16, series(plan.Pipelined, plan.PeakMemory, 100)),
		measured(t, plan.Peak5, series(plan.Pipelined, plan.Throughput, 900), series(plan.CometBFT, plan.Throughput, 0)),
	}}
	require.Equal(t, Missed, verdict(t, f, plan.Link8x32, Absolute, plan.Pipelined).Outcome)
	require.Equal(t, Unmeasured, verdict(t, f, plan.Link8x64, Absolute, plan.Pipelined).Outcome)
	require.Equal(t, Unmeasured, verdict(t, f, plan.Memory16, Absolute, plan.Pipelined).Outcome)
	require.Equal(t, Unmeasured, verdict(t, f, plan.Peak5, OverCometBFT, plan.Pipelined).Outcome)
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
