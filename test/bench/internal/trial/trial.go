// Package trial makes one run: it starts a network, loads it, times it and checks it.
package trial

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/test/bench/internal/cluster"
	"github.com/linsbft/linsbft/test/bench/internal/lab"
	"github.com/linsbft/linsbft/test/bench/internal/load"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
	"github.com/linsbft/linsbft/test/bench/internal/rpc"
)

const (
	startupBase, startupPerNode = 40 * time.Second, 4 * time.Second
	// catchUp is how long lagging nodes get to reach the last timed block.
	catchUp = 10 * time.Second
	// callLimit keeps a node that does not answer from holding up the benchmark.
	callLimit = 2 * time.Minute
)

// Spec describes a run.
type Spec struct {
	Case                    plan.Case
	Engine                  plan.Engine
	Variant                 plan.Variant
	Workload                load.Workload
	Overrides               []string
	EngineBinary, AppBinary string
	Namespaces              bool
	// Dir gets the homes.
	Dir string
	// ChainDir holds the chain of a block sync, which MakeChain has made.
	ChainDir string
	// Profile, if set, is the start of the paths of a CPU and a heap profile.
	Profile string
	// Progress is told what is going on.
	Progress func(string)
}

type trial struct {
	Spec
	cluster   *cluster.Cluster
	generator *load.Generator
	fail      context.CancelCauseFunc
}

// Run makes the run. What goes wrong is part of the result.
func Run(ctx context.Context, spec Spec) result.Run {
	job := (*trial).run
	if spec.Case.Setup.SyncBlocks > 0 {
		job = (*trial).sync
	}
	return attempt(ctx, spec, job)
}

func attempt(ctx context.Context, spec Spec, job func(*trial, context.Context) (result.Run, error)) result.Run {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	run, err := job(&trial{Spec: spec, fail: fail}, ctx)
	if cause := context.Cause(ctx); cause != nil {
		err = cause // other errors only follow from it
	}
	if err != nil {
		run = result.Run{Status: result.Failed, Problem: err.Error()}
	}
	run.Variant = spec.Variant.String()
	return run
}

func (t *trial) clusterSpec() cluster.Spec {
	return cluster.Spec{
		Setup: t.Case.Setup, Engine: t.Engine, Variant: t.Variant, Overrides: t.Overrides,
		EngineBinary: t.EngineBinary, AppBinary: t.AppBinary, Dir: t.Dir, Fail: t.fail,
		Prepare: func(doc *types.GenesisDoc) error { return t.Workload.Prepare(doc, t.Case.Setup.BlockTxs) },
	}
}

func (t *trial) run(ctx context.Context) (run result.Run, err error) {
	setup := t.Case.Setup
	t.Progress("starting the nodes")
	hosts, err := t.hosts(setup.Validators)
	if err != nil {
		return run, err
	}
	defer hosts.Close()
	if t.cluster, err = cluster.New(t.clusterSpec(), hosts); err != nil {
		return run, err
	}
	defer func() { err = errors.Join(err, t.cluster.Close()) }()
	if err := t.start(ctx, hosts); err != nil {
		return run, err
	}
	record, err := t.measure(ctx)
	if err != nil {
		return run, err
	}
	t.Progress("comparing the nodes and counting")
	behind, err := t.agree(ctx, record.commits)
	if err != nil {
		return run, err
	}
	live := len(t.cluster.Live())
	t.cluster.KillFrom(1) // reading is faster with the CPU to itself
	tally, err := t.count(ctx, record)
	if err != nil {
		return run, err
	}
	run = record.summarize(tally, setup, live)
	run.Behind, run.Refused = behind, t.generator.Refused()
	return run, nil
}

func (t *trial) hosts(count int) (*lab.Lab, error) {
	if t.Namespaces {
		return lab.New(count, t.Case.Setup.OneWayDelay)
	}
	return lab.Loopback(count)
}

// start brings up a healthy network, and then applies the case's hardships.
func (t *trial) start(ctx context.Context, hosts *lab.Lab) error {
	setup := t.Case.Setup
	ctx, cancel := context.WithTimeout(ctx, startupBase+time.Duration(setup.Validators)*startupPerNode)
	defer cancel()
	if err := t.cluster.Start(ctx, t.cluster.Nodes...); err != nil {
		return err
	}
	t.Progress("waiting for the mesh and the keys")
	if err := t.cluster.AwaitReady(ctx); err != nil {
		return err
	}
	t.cluster.KillFrom(setup.Validators - setup.Dead)
	if setup.UplinkMbit > 0 {
		return hosts.Limit(setup.UplinkMbit)
	}
	return nil
}

func (t *trial) agree(ctx context.Context, commits []rpc.Commit) (behind int64, err error) {
	if len(commits) == 0 {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(ctx, callLimit)
	defer cancel()
	return t.cluster.Agree(ctx, commits[len(commits)-1].Height, catchUp)
}

// count reads the blocks back. During the run only their sizes were known.
func (t *trial) count(ctx context.Context, r *record) (*load.Tally, error) {
	tally := load.NewTally(t.Workload, t.generator.SentAt)
	for i, commit := range r.commits {
		if commit.Txs == 0 {
			continue
		}
		block, err := t.read(ctx, commit)
		if err != nil {
			return nil, err
		}
		block.Timed = i >= r.firstTimed
		if err := tally.Add(block); err != nil {
			return nil, err
		}
	}
	return tally, nil
}

func (t *trial) read(ctx context.Context, commit rpc.Commit) (block load.Block, err error) {
	ctx, cancel := context.WithTimeout(ctx, callLimit)
	defer cancel()
	node := t.cluster.Nodes[0].RPC
	block = load.Block{Height: commit.Height, At: commit.At}
	if block.Txs, err = node.Txs(ctx, commit.Height); err != nil {
		return block, err
	}
	if len(block.Txs) != commit.Txs {
		return block, fmt.Errorf("block %d was announced with %d transactions, and has %d", commit.Height, commit.Txs, len(block.Txs))
	}
	if t.Workload.CanFail() {
		block.Codes, err = node.Codes(ctx, commit.Height)
	}
	return block, err
}
