package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/linsbft/linsbft/test/bench/internal/lab"
	"github.com/linsbft/linsbft/test/bench/internal/load"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

// contender is an engine to run.
type contender struct {
	engine plan.Engine
	// pinned, if set, replaces the search for the best variant.
	pinned *plan.Variant
}

type options struct {
	cases      []plan.Case
	contenders []contender
	runs       int
	overrides  []string
	merge      []string

	out, resume, docs, linsbft                string
	list, reportOnly, keep, profile, loopback bool
}

// selection holds the flags that only serve to work out cases and contenders.
type selection struct {
	suite, cases, engines            string
	duration, warmup, timeoutPropose time.Duration
	validators, window, syncBlocks   int
}

func parseOptions(args []string, usage io.Writer) (*options, error) {
	o, s := new(options), new(selection)
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(usage)
	flags.StringVar(&s.suite, "suite", "quick", "quick, targets, further or full")
	flags.StringVar(&s.cases, "cases", "", "run these in place of a suite's: names or patterns, such as peak-16,8mbit-*")
	flags.StringVar(&s.engines, "engines", "", "some of pipelined,compatible,cometbft; add a variant to pin it, as in cometbft:no-broadcast+thin-mesh")
	flags.IntVar(&o.runs, "runs", 0, "runs of each engine in each case (default: the suite's)")
	flags.DurationVar(&s.duration, "duration", 0, "length of the timed part (default: the case's)")
	flags.DurationVar(&s.warmup, "warmup", 0, "length of the warm-up (default: the case's)")
	flags.DurationVar(&s.timeoutPropose, "timeout-propose", 0, "timeout_propose of all engines (default: the case's)")
	flags.IntVar(&s.validators, "validators", 0, "number of validators (default: the case's)")
	flags.IntVar(&s.window, "window", 0, "transactions in flight (default: the case's)")
	flags.IntVar(&s.syncBlocks, "sync-blocks", 0, "blocks that a new node syncs (default: the case's)")
	flags.Func("set", "a config.toml `key=value` for all nodes, such as log_level=info (repeatable)", func(text string) error {
		if !strings.Contains(text, "=") {
			return errors.New("expected key=value")
		}
		o.overrides = append(o.overrides, text)
		return nil
	})
	flags.Func("merge", "start from the results in this JSON `file`; later ones replace them by case and engine (repeatable)", func(path string) error {
		o.merge = append(o.merge, path)
		return nil
	})
	flags.StringVar(&o.out, "out", "", "directory for results, homes and profiles (default: build/bench/ and the time)")
	flags.StringVar(&o.resume, "resume", "", "like -out, but keep the runs in that `directory` and make only those that it lacks")
	flags.StringVar(&o.docs, "docs", "", "also write tables and plots into this Markdown `page`")
	flags.StringVar(&o.linsbft, "linsbft", "", "use this `binary` and do not build one")
	flags.BoolVar(&o.list, "list", false, "list the chosen cases and exit")
	flags.BoolVar(&o.reportOnly, "report-only", false, "run nothing, and report on the -merge files")
	flags.BoolVar(&o.keep, "keep", false, "keep the homes and logs of all runs")
	flags.BoolVar(&o.profile, "profile", false, "save a CPU and a heap profile of one node in each run")
	flags.BoolVar(&o.loopback, "loopback", false, "use loopback even where namespaces would work")
	if err := flags.Parse(args); err != nil {
		return nil, err
	}
	switch {
	case flags.NArg() > 0:
		return nil, fmt.Errorf("unexpected argument %q; see -help", flags.Arg(0))
	case min(o.runs, s.validators, s.window, s.syncBlocks) < 0 || min(s.duration, s.warmup, s.timeoutPropose) < 0:
		return nil, errors.New("numbers and durations must not be negative")
	case o.resume != "" && (o.out != "" || len(o.merge) > 0):
		return nil, errors.New("-resume takes the place of -out and -merge")
	case o.reportOnly && len(o.merge) == 0 && o.resume == "":
		return nil, errors.New("-report-only needs -resume or at least one -merge file")
	}
	o.out = cmp.Or(o.resume, o.out, filepath.Join("build", "bench", time.Now().Format("20060102-150405")))
	return o, errors.Join(o.chooseCases(s), o.chooseEngines(s.engines))
}

func (o *options) chooseCases(s *selection) error {
	cases, runs, err := plan.Suite(s.suite)
	if err == nil && s.cases != "" {
		cases, err = plan.Match(strings.Split(s.cases, ","))
	}
	if err != nil {
		return err
	}
	o.runs = cmp.Or(o.runs, runs)
	for _, c := range cases {
		c.Duration, c.Warmup = cmp.Or(s.duration, c.Duration), cmp.Or(s.warmup, c.Warmup)
		c.OwnOnly = c.OwnOnly && s.engines == ""
		setup := &c.Setup
		setup.Validators, setup.TimeoutPropose = cmp.Or(s.validators, setup.Validators), cmp.Or(s.timeoutPropose, setup.TimeoutPropose)
		if setup.Window > 0 {
			setup.Window = cmp.Or(s.window, setup.Window)
		}
		if setup.SyncBlocks > 0 {
			setup.SyncBlocks = cmp.Or(s.syncBlocks, setup.SyncBlocks)
		}
		// A sender's next transaction must not follow before its last is committed.
		if most := load.SDKHolders / 2; setup.App == plan.SDK && setup.Window > most {
			return fmt.Errorf("%s has senders for at most %d transactions in flight", c.Name, most)
		}
		if least := max(2, 3*(setup.Dead+setup.HalfSending)+1); setup.Validators < least || setup.Validators > lab.MaxHosts {
			return fmt.Errorf("%s needs from %d to %d validators", c.Name, least, lab.MaxHosts)
		}
		o.cases = append(o.cases, c)
	}
	return nil
}

func (o *options) chooseEngines(list string) error {
	if list == "" {
		for _, engine := range plan.Engines() {
			o.contenders = append(o.contenders, contender{engine: engine})
		}
		return nil
	}
	for item := range strings.SplitSeq(list, ",") {
		name, variantName, pinned := strings.Cut(item, ":")
		c := contender{engine: plan.Engine(name)}
		if !slices.Contains(plan.Engines(), c.engine) {
			return fmt.Errorf("unknown engine %q: use pipelined, compatible or cometbft", name)
		}
		if slices.ContainsFunc(o.contenders, func(other contender) bool { return other.engine == c.engine }) {
			return fmt.Errorf("-engines names %s twice", name)
		}
		if pinned {
			variant, err := plan.ParseVariant(variantName)
			if err != nil {
				return err
			}
			c.pinned = &variant
		}
		o.contenders = append(o.contenders, c)
	}
	return nil
}

// contendersIn returns those that take part in a case.
func (o *options) contendersIn(c plan.Case) []contender {
	return slices.DeleteFunc(slices.Clone(o.contenders), func(k contender) bool { return c.OwnOnly && k.engine == plan.CometBFT })
}

func (k contender) search(c plan.Case) plan.Search {
	switch {
	case k.pinned != nil:
		return plan.Search{Start: *k.pinned}
	case k.engine == plan.CometBFT:
		return c.Search
	default:
		return plan.Search{}
	}
}

// runsIn returns how many networks a case starts.
func (o *options) runsIn(c plan.Case) (count int) {
	for _, k := range o.contendersIn(c) {
		count += o.runs + len(k.search(c).Steps)
	}
	return count
}
