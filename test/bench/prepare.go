package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/linsbft/linsbft/test/bench/internal/load"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
)

// presignRate, divided by the number of validators, is a generous guess at the transactions per second.
// Transfers beyond it are signed during the run. Sends beyond it fail the run.
const presignRate = 12_000

// prepare builds what the cases need, before anything is timed.
func (s *session) prepare(ctx context.Context) (err error) {
	s.progress.line("building")
	var own binary
	if s.linsbft != "" {
		own, err = inspectBinary(s.linsbft)
	} else {
		own, err = buildBinary(ctx, ".", linsbftPackage)
	}
	if err != nil {
		return err
	}
	s.binaries, s.apps = map[plan.Engine]binary{plan.Pipelined: own, plan.Compatible: own}, map[plan.App]binary{}
	for _, c := range s.cases {
		if s.skips(c) {
			continue
		}
		s.total += s.runsIn(c)
		for _, k := range s.contendersIn(c) {
			if _, built := s.binaries[k.engine]; !built {
				if s.binaries[k.engine], err = buildBinary(ctx, ".", cometbftPackage); err != nil {
					return err
				}
			}
		}
		switch _, built := s.apps[c.Setup.App]; {
		case built:
		case c.Setup.App == plan.EVM:
			s.apps[plan.EVM], err = buildBinary(ctx, ".", evmappPackage)
		case c.Setup.App == plan.SDK:
			s.apps[plan.SDK], err = buildBinary(ctx, sdkModule, sdkPackage)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// workloadOf returns a case's transactions, which are signed now so that it takes no CPU from a run.
func (s *session) workloadOf(ctx context.Context, c plan.Case) (load.Workload, error) {
	if c.Setup.App == plan.KVStore {
		return load.KVStore{}, nil
	}
	s.progress.line("signing transactions")
	count := 2*plan.LargeWindow.Window(c.Setup.Window) + int((c.Warmup+c.Duration).Seconds())*presignRate/c.Setup.Validators
	if c.Setup.App == plan.SDK {
		return load.NewSends(ctx, s.apps[plan.SDK].path, count)
	}
	transfers, err := load.NewTransfers()
	if err == nil {
		transfers.Presign(ctx, count)
	}
	return transfers, err
}

// checkResumable makes sure that the runs to come are like those that were saved.
func (s *session) checkResumable() error {
	builds := s.file.Builds()
	for _, c := range s.cases {
		saved := s.file.Case(c.Name)
		if len(saved.Series) > 0 && (saved.Setup != c.Setup || saved.Warmup != c.Warmup || saved.Duration != c.Duration) {
			return fmt.Errorf("%s was run under other conditions, or for another length of time", c.Name)
		}
		for _, k := range s.contendersIn(c) {
			builds = append(builds, s.binaries[k.engine].build, s.apps[c.Setup.App].build)
			switch series, search := saved.Of(k.engine), k.search(c); {
			case len(series.Runs) == 0:
			case !slices.Equal(series.Overrides, s.overrides):
				return fmt.Errorf("%s was run with -set %q", c.Name, series.Overrides)
			case len(search.Steps) == 0 && series.Variant() != search.Start.String():
				return fmt.Errorf("%s was run with %s:%s", c.Name, k.engine, series.Variant())
			}
		}
	}
	if err := result.OneBuildEach(builds); err != nil {
		return fmt.Errorf("%w; go back to the earlier source, or give its binary with -linsbft", err)
	}
	return nil
}
