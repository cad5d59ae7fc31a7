// Command bench compares LinSBFT with CometBFT on this machine. docs/benchmarks.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"syscall"

	"github.com/linsbft/linsbft/test/bench/internal/lab"
	"github.com/linsbft/linsbft/test/bench/internal/report"
	"github.com/linsbft/linsbft/test/bench/internal/result"
	"github.com/linsbft/linsbft/test/bench/internal/trial"
)

// gcPercent trades memory for CPU time, which this process takes from the nodes.
const gcPercent = 400

const resultsName = "results.json"

func main() {
	debug.SetGCPercent(gcPercent)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) error {
	o, err := parseOptions(args, os.Stderr)
	if err != nil {
		return err
	}
	if o.list {
		for _, c := range o.cases {
			length := fmt.Sprintf("of %3.0f s", (c.Warmup + c.Duration).Seconds())
			if c.Setup.SyncBlocks > 0 {
				length = ""
			}
			fmt.Printf("%-13s %2d runs %8s  %s\n", c.Name, o.runsIn(c), length, report.Describe(c.Setup))
		}
		return nil
	}
	if o.docs != "" {
		if err := report.CheckDocs(o.docs); err != nil {
			return err
		}
	}
	s := &session{options: o, progress: newProgress(os.Stderr), runTrial: trial.Run}
	file, err := s.loadEarlier()
	if err != nil {
		return err
	}
	s.file = file
	if o.out, err = filepath.Abs(o.out); err != nil {
		return err
	}
	if err := os.MkdirAll(o.out, 0o755); err != nil {
		return err
	}
	if !o.reportOnly {
		if err := s.measure(ctx); err != nil {
			return err
		}
	}
	if err := s.save(); err != nil {
		return err
	}
	fmt.Printf("%s\nresults.json and report.html are in %s\n", report.Summary(file), o.out)
	if ctx.Err() != nil {
		return fmt.Errorf("interrupted; the complete runs are saved, and -resume %s goes on from them", o.out)
	}
	if o.docs != "" {
		err = report.WriteDocs(file, o.docs)
	}
	if s.troubled > 0 {
		err = errors.Join(err, fmt.Errorf("%d of LinSBFT's runs stalled or failed", s.troubled))
	}
	return err
}

func (s *session) loadEarlier() (*result.File, error) {
	file := &result.File{Version: result.Version}
	paths, own := s.merge, filepath.Join(s.out, resultsName)
	switch _, err := os.Stat(own); {
	case s.resume != "" && (err == nil || s.reportOnly):
		paths = []string{own}
	case err == nil && len(paths) == 0:
		return nil, fmt.Errorf("%s exists: go on from it with -resume, or choose another -out", own)
	}
	for _, path := range paths {
		earlier, err := result.Load(path)
		if err != nil {
			return nil, err
		}
		if err := adopt(file, earlier.Machine); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		for _, c := range earlier.Cases {
			s.add(file, c)
		}
	}
	return file, nil
}

// adopt keeps figures of different machines out of one file, where they would be divided by each other.
func adopt(file *result.File, machine result.Machine) error {
	if len(file.Cases) > 0 && file.Machine != machine {
		return fmt.Errorf("results from %q cannot be merged with those from %q", machine, file.Machine)
	}
	file.Machine = machine
	return nil
}

func (s *session) add(file *result.File, c result.Case) {
	if file.Add(c) {
		s.progress.line("warning: earlier results of " + c.Name + " are dropped, because their conditions differ")
	}
}

func (s *session) measure(ctx context.Context) error {
	why := errors.New("-loopback is set")
	if !s.loopback {
		why = lab.Probe()
	}
	if s.namespaces = why == nil; !s.namespaces {
		s.progress.line(fmt.Sprintf("using loopback (%v): bytes are not counted, and cases with slow links, delay or empty blocks are skipped", why))
	}
	if lab.InMemory(s.out) {
		s.progress.line("warning: -out is on tmpfs, where fsync costs nothing")
	}
	if err := adopt(s.file, describeMachine(s.namespaces)); err != nil {
		return err
	}
	if err := s.prepare(ctx); err != nil {
		return err
	}
	if s.resume != "" {
		if err := s.checkResumable(); err != nil {
			return fmt.Errorf("cannot resume %s: %w", s.out, err)
		}
	}
	for _, c := range s.cases {
		if err := s.runCase(ctx, c); err != nil || ctx.Err() != nil {
			return err
		}
	}
	return nil
}

func (s *session) save() error {
	if err := s.file.Save(filepath.Join(s.out, resultsName)); err != nil {
		return err
	}
	page, err := report.HTML(s.file)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(s.out, "report.html"), page, 0o644)
}
