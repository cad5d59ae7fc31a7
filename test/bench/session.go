package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/linsbft/linsbft/test/bench/internal/load"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/report"
	"github.com/linsbft/linsbft/test/bench/internal/result"
	"github.com/linsbft/linsbft/test/bench/internal/trial"
)

// session runs the cases of one invocation.
type session struct {
	*options
	progress   *progress
	file       *result.File
	namespaces bool
	binaries   map[plan.Engine]binary
	apps       map[plan.App]binary
	runTrial   func(context.Context, trial.Spec) result.Run

	// workload is that of the case in hand, once a run has needed it.
	workload       load.Workload
	started, total int
	// troubled counts LinSBFT's runs that stalled or failed.
	troubled int
}

func (s *session) skips(c plan.Case) bool { return c.NeedsNamespaces() && !s.namespaces }

// runCase makes the runs that a case lacks, and saves the results after each. An interruption is no error.
func (s *session) runCase(ctx context.Context, c plan.Case) error {
	if s.skips(c) {
		const why = "it needs network namespaces"
		s.progress.line(c.Name + " is skipped: " + why)
		s.add(s.file, result.Case{Case: c, Skipped: why})
		return nil
	}
	s.progress.line(c.Name + ": " + report.Describe(c.Setup))
	s.workload = nil
	err := s.fill(ctx, c)
	if ctx.Err() != nil {
		return nil //nolint:nilerr // whatever failed, failed of the interruption
	}
	for _, k := range s.contendersIn(c) {
		series := s.file.Case(c.Name).Of(k.engine)
		troubled := len(series.Troubled())
		if k.engine != plan.CometBFT {
			s.troubled += troubled
		}
		if err == nil && !s.keep && troubled == 0 {
			s.remove(s.chainDir(c, k.engine))
		}
	}
	return err
}

func (s *session) fill(ctx context.Context, c plan.Case) error {
	var all []result.Series
	for _, k := range s.contendersIn(c) {
		series, err := s.searchBest(ctx, c, k)
		if err != nil {
			return err
		}
		all = append(all, series)
	}
	// The engines take turns, so that a drift in the machine's speed hits them alike.
	for count := 2; count <= s.runs; count++ {
		for i := range all {
			series := &all[i]
			if len(series.Runs) >= count {
				s.started++
				continue
			}
			variant, err := plan.ParseVariant(series.Variant())
			if err != nil {
				return err
			}
			run, err := s.runOnce(ctx, c, series.Engine, variant)
			if err != nil {
				return err
			}
			series.Runs = append(series.Runs, run)
			if err := s.record(c, *series); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *session) record(c plan.Case, series result.Series) error {
	s.add(s.file, result.Case{Case: c, Series: []result.Series{series}})
	return s.save()
}

// searchBest tries each variant once. The winning trial counts as the first run.
// A search that was cut off takes the same path again, through the trials that were saved.
func (s *session) searchBest(ctx context.Context, c plan.Case, k contender) (series result.Series, err error) {
	search := k.search(c)
	var saved result.Series
	if s.resume != "" {
		saved = s.file.Case(c.Name).Of(k.engine)
	}
	if len(saved.Runs) > 1 || len(saved.Runs) == 1 && !saved.Searching && len(saved.Rejected) >= len(search.Steps) {
		s.started += 1 + len(search.Steps)
		return saved, nil
	}
	trials := slices.Concat(saved.Runs, saved.Rejected)
	series = result.Series{
		Engine: k.engine, Build: s.binaries[k.engine].build, AppBuild: s.apps[c.Setup.App].build,
		Date: time.Now().UTC(), Overrides: s.overrides, Searching: true,
	}
	search.Run(func(variant plan.Variant) bool {
		if err != nil {
			return false
		}
		var run result.Run
		known := slices.IndexFunc(trials, func(r result.Run) bool { return r.Variant == variant.String() })
		if known >= 0 {
			run = trials[known]
			s.started++
		} else if run, err = s.runOnce(ctx, c, k.engine, variant); err != nil {
			return false
		}
		best := len(series.Runs) == 0 || run.Beats(series.Runs[0], c.Goal)
		if best {
			series.Rejected, series.Runs = append(series.Rejected, series.Runs...), []result.Run{run}
		} else {
			series.Rejected = append(series.Rejected, run)
		}
		if series.Searching = len(series.Rejected) < len(search.Steps); known < 0 || !series.Searching {
			err = s.record(c, series)
		}
		return best
	})
	return series, err
}

// runOnce returns an error if it was interrupted, or could not begin.
func (s *session) runOnce(ctx context.Context, c plan.Case, engine plan.Engine, variant plan.Variant) (run result.Run, err error) {
	if err = ctx.Err(); err == nil && s.workload == nil {
		s.workload, err = s.workloadOf(ctx, c)
	}
	if err != nil {
		return run, err
	}
	s.started++
	label := fmt.Sprintf("[%d/%d] %s %s:%s: ", s.started, s.total, c.Name, engine, variant)
	dir := filepath.Join(s.out, fmt.Sprintf("%03d-%s-%s", s.started, c.Name, engine))
	spec := trial.Spec{
		Case: c, Engine: engine, Variant: variant, Workload: s.workload, Overrides: s.overrides,
		EngineBinary: s.binaries[engine].path, AppBinary: s.apps[c.Setup.App].path, Namespaces: s.namespaces,
		Dir: dir, ChainDir: s.chainDir(c, engine), Progress: func(text string) { s.progress.status(label + text) },
	}
	if s.profile {
		spec.Profile = dir
	}
	s.remove(dir) // an earlier invocation may have kept a chain here
	if err := s.provideChain(ctx, spec); err != nil {
		run, dir = result.Run{Variant: variant.String(), Status: result.Failed, Problem: err.Error()}, spec.ChainDir
	} else {
		run = s.runTrial(ctx, spec)
	}
	if ctx.Err() == nil {
		s.progress.line(label + report.Line(run))
	}
	if s.keep || ctx.Err() == nil && run.Status != result.OK && engine != plan.CometBFT {
		s.progress.line("homes and logs are in " + dir)
	} else {
		s.remove(dir)
	}
	return run, ctx.Err()
}

func (s *session) chainDir(c plan.Case, engine plan.Engine) string {
	return filepath.Join(s.out, fmt.Sprintf("chain-%s-%s", c.Name, engine))
}

// provideChain makes the chain of a block sync, unless it is there. That takes minutes, so all runs of an engine share it.
func (s *session) provideChain(ctx context.Context, spec trial.Spec) error {
	if spec.Case.Setup.SyncBlocks == 0 {
		return nil
	}
	mark := filepath.Join(spec.ChainDir, "made")
	recipe := fmt.Sprintf("%s %+v %q\n", s.binaries[spec.Engine].build, spec.Case.Setup, s.overrides)
	if made, err := os.ReadFile(mark); err == nil && string(made) == recipe {
		return nil
	}
	s.remove(spec.ChainDir)
	if run := trial.MakeChain(ctx, spec); run.Status != result.OK {
		return fmt.Errorf("making the chain: %s", run.Problem)
	}
	return os.WriteFile(mark, []byte(recipe), 0o644)
}

func (s *session) remove(dir string) {
	if err := os.RemoveAll(dir); err != nil {
		s.progress.line("warning: " + err.Error())
	}
}
