package main

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
	"github.com/linsbft/linsbft/test/bench/internal/trial"
)

// resumed returns a session that goes on from what dir holds.
func resumed(t *testing.T, dir, flags string) *session {
	o, err := parseOptions(append(strings.Fields("-suite targets -cases peak-5 "+flags), "-resume", dir), io.Discard)
	require.NoError(t, err)
	log, err := os.Create(filepath.Join(dir, "log"))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, log.Close()) })
	own := binary{build: "linsbft v1"}
	s := &session{
		options: o, progress: newProgress(log),
		binaries: map[plan.Engine]binary{plan.Pipelined: own, plan.Compatible: own, plan.CometBFT: {build: "cometbft v1"}},
	}
	s.file, err = s.loadEarlier()
	require.NoError(t, err)
	return s
}

// runSome completes at most limit runs, is interrupted in the next, and returns those completed.
func runSome(t *testing.T, s *session, limit int) (made []string) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	s.runTrial = func(_ context.Context, spec trial.Spec) result.Run {
		if len(made) == limit {
			interrupt()
			return result.Run{Status: result.Failed}
		}
		made = append(made, string(spec.Engine)+":"+spec.Variant.String())
		rate := 100.0
		if spec.Variant.Has(plan.LargeWindow) && !spec.Variant.Has(plan.LibP2P) {
			rate = 200
		}
		return result.Run{Variant: spec.Variant.String(), Status: result.OK, Metrics: map[plan.Metric]float64{plan.Throughput: rate}}
	}
	require.NoError(t, s.checkResumable())
	require.NoError(t, s.runCase(ctx, s.cases[0]))
	return made
}

func TestResumingRepeatsAndLosesNoRun(t *testing.T) {
	whole := resumed(t, t.TempDir(), "")
	want := runSome(t, whole, 100)
	require.Len(t, want, whole.runsIn(whole.cases[0]))
	require.Equal(t, "cometbft:no-broadcast+thin-mesh+large-window", want[len(want)-1])

	dir := t.TempDir()
	var made []string
	for range len(want) + 1 {
		made = append(made, runSome(t, resumed(t, dir, ""), 1)...)
	}
	require.Equal(t, want, made)
	file := resumed(t, dir, "").file
	require.NoError(t, file.Publishable())
	for _, engine := range plan.Engines() {
		uncut, pieced := whole.file.Case(plan.Peak5).Of(engine), file.Case(plan.Peak5).Of(engine)
		require.Equal(t, uncut.Runs, pieced.Runs)
		require.Equal(t, uncut.Rejected, pieced.Rejected)
	}
}

func TestOnlyLikeRunsAreResumed(t *testing.T) {
	dir := t.TempDir()
	runSome(t, resumed(t, dir, ""), 3)
	for flags, want := range map[string]string{
		"-duration 1s":                 "another length",
		"-window 9":                    "other conditions",
		"-set log_level=info":          "-set",
		"-engines pipelined:thin-mesh": "pipelined:base",
	} {
		require.ErrorContains(t, resumed(t, dir, flags).checkResumable(), want)
	}
	s := resumed(t, dir, "")
	require.ErrorContains(t, s.file.Publishable(), "cut off")
	s.binaries[plan.Compatible] = binary{build: "linsbft v2"}
	require.ErrorContains(t, s.checkResumable(), "different builds")

	s.resume = ""
	_, err := s.loadEarlier()
	require.ErrorContains(t, err, "go on from it with -resume")
}
