package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/linsbft/linsbft/test/bench/internal/load"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/report"
	"github.com/linsbft/linsbft/test/bench/internal/result"
	"github.com/linsbft/linsbft/test/bench/internal/trial"
)

// presignRate, divided by the number of validators, is a generous guess at the
// transfers per second. Any beyond it are signed during the run.
const presignRate = 12_000

// session runs the cases of one invocation.
type session struct {
	*options
	progress   *progress
	namespaces bool
	binaries   map[plan.Engine]binary
	evmapp     binary
	transfers  *load.Transfers

	started, total int
	// troubled counts LinSBFT's runs that stalled or failed.
	troubled int
}

// prepare builds what the cases need, before anything is timed.
func (s *session) prepare(ctx context.Context) (err error) {
	s.progress.line("building")
	var own binary
	if s.linsbft != "" {
		own, err = inspectBinary(s.linsbft)
	} else {
		own, err = buildBinary(ctx, linsbftPackage)
	}
	if err != nil {
		return err
	}
	s.binaries = map[plan.Engine]binary{plan.Pipelined: own, plan.Compatible: own}
	for _, c := range s.cases {
		if s.skips(c) {
			continue
		}
		s.total += s.runsIn(c)
		for _, k := range s.contendersIn(c) {
			if _, built := s.binaries[k.engine]; !built {
				if s.binaries[k.engine], err = buildBinary(ctx, cometbftPackage); err != nil {
					return err
				}
			}
		}
		if c.Setup.App == plan.EVM {
			if err := s.prepareEVM(ctx, c); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *session) prepareEVM(ctx context.Context, c plan.Case) (err error) {
	if s.transfers == nil {
		if s.evmapp, err = buildBinary(ctx, evmappPackage); err != nil {
			return err
		}
		if s.transfers, err = load.NewTransfers(); err != nil {
			return err
		}
		s.progress.line("signing token transfers")
	}
	s.transfers.Presign(ctx, 2*c.Setup.Window+int((c.Warmup+c.Duration).Seconds())*presignRate/c.Setup.Validators)
	return ctx.Err()
}

func (s *session) skips(c plan.Case) bool { return c.NeedsNamespaces() && !s.namespaces }

// runCase returns the runs that were complete when it ended or was interrupted.
func (s *session) runCase(ctx context.Context, c plan.Case) result.Case {
	out := result.Case{Case: c}
	if s.skips(c) {
		out.Skipped = "it needs network namespaces"
		s.progress.line(c.Name + " is skipped: " + out.Skipped)
		return out
	}
	s.progress.line(c.Name + ": " + report.Describe(c.Setup))
	var variants []plan.Variant
	for _, k := range s.contendersIn(c) {
		series, best := s.searchBest(ctx, c, k)
		if ctx.Err() != nil {
			return out // half a search does not show CometBFT at its best
		}
		out.Series, variants = append(out.Series, series), append(variants, best)
	}
	// The engines take turns, so that a drift in the machine's speed hits them alike.
	for range s.runs - 1 {
		for i := range out.Series {
			series := &out.Series[i]
			run := s.runOnce(ctx, c, series.Engine, variants[i])
			if ctx.Err() != nil {
				return out
			}
			series.Runs = append(series.Runs, run)
		}
	}
	return out
}

// searchBest tries each variant once. The winning trial counts as the first run.
func (s *session) searchBest(ctx context.Context, c plan.Case, k contender) (series result.Series, best plan.Variant) {
	series = result.Series{Engine: k.engine, Build: s.binaries[k.engine].build, Date: time.Now().UTC(), Overrides: s.overrides}
	k.search(c).Run(func(variant plan.Variant) bool {
		run := s.runOnce(ctx, c, k.engine, variant)
		if len(series.Runs) > 0 && !run.Beats(series.Runs[0], c.Goal) {
			series.Rejected = append(series.Rejected, run)
			return false
		}
		series.Rejected, series.Runs, best = append(series.Rejected, series.Runs...), []result.Run{run}, variant
		return true
	})
	return series, best
}

func (s *session) runOnce(ctx context.Context, c plan.Case, engine plan.Engine, variant plan.Variant) result.Run {
	if ctx.Err() != nil {
		return result.Run{}
	}
	s.started++
	label := fmt.Sprintf("[%d/%d] %s %s:%s: ", s.started, s.total, c.Name, engine, variant)
	dir := filepath.Join(s.out, fmt.Sprintf("%03d-%s-%s", s.started, c.Name, engine))
	spec := trial.Spec{
		Case: c, Engine: engine, Variant: variant, Workload: load.KVStore{}, Overrides: s.overrides,
		EngineBinary: s.binaries[engine].path, AppBinary: s.evmapp.path, Namespaces: s.namespaces, Dir: dir,
		Progress: func(text string) { s.progress.status(label + text) },
	}
	if c.Setup.App == plan.EVM {
		spec.Workload = s.transfers
	}
	if s.profile {
		spec.Profile = dir
	}
	s.remove(dir) // an earlier invocation may have kept a chain here
	run := trial.Run(ctx, spec)
	if ctx.Err() == nil {
		s.progress.line(label + report.Line(run))
	}
	troubled := ctx.Err() == nil && run.Status != result.OK && engine != plan.CometBFT
	if troubled {
		s.troubled++
	}
	if s.keep || troubled {
		s.progress.line("homes and logs are in " + dir)
	} else {
		s.remove(dir)
	}
	return run
}

func (s *session) remove(dir string) {
	if err := os.RemoveAll(dir); err != nil {
		s.progress.line("warning: " + err.Error())
	}
}
