package trial

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/linsbft/linsbft/test/bench/internal/cluster"
	"github.com/linsbft/linsbft/test/bench/internal/load"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
	"github.com/linsbft/linsbft/test/bench/internal/rpc"
)

const (
	// spareBlocks follow those that are timed, since a block is proved by those after it.
	spareBlocks = 4
	heightPoll  = 20 * time.Millisecond
)

// MakeChain leaves the blocks that a case syncs in spec.ChainDir. Only the status of the result means anything.
func MakeChain(ctx context.Context, spec Spec) result.Run {
	spec.Dir, spec.Variant = spec.ChainDir, 0
	if spec.Engine == plan.CometBFT {
		spec.Variant = plan.NoBroadcast | plan.ThinMesh // the same blocks, sooner
	}
	return attempt(ctx, spec, (*trial).makeChain)
}

func (t *trial) makeChain(ctx context.Context) (run result.Run, err error) {
	setup := t.Case.Setup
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
	var nodes []load.Submitter
	for _, n := range t.cluster.Nodes {
		nodes = append(nodes, n.RPC)
	}
	generator := load.NewGenerator(t.Workload, nodes, setup.Window)
	var group sync.WaitGroup
	defer group.Wait()
	loading, stop := context.WithCancel(ctx)
	defer stop()
	group.Go(func() {
		if err := generator.Run(loading); loading.Err() == nil {
			t.fail(fmt.Errorf("submitting: %w", err))
		}
	})
	top, counted := int64(setup.SyncBlocks+spareBlocks), 0
	err = t.awaitHeight(ctx, t.cluster.Nodes[0].RPC, top, func(height int64, txs int) {
		generator.Committed(txs - counted)
		counted = txs
		t.Progress(fmt.Sprintf("making the chain: %d of %d blocks", height, top))
	})
	if err != nil {
		return run, err
	}
	stop()
	if behind, err := t.agree(ctx, []rpc.Commit{{Height: top}}); err != nil {
		return run, err
	} else if behind > 0 {
		return run, fmt.Errorf("a validator stayed %d blocks behind", behind)
	}
	return result.Run{Status: result.OK}, nil
}

// awaitHeight waits until a node has executed a height, and calls moved whenever it has got further.
func (t *trial) awaitHeight(ctx context.Context, node *rpc.Client, target int64, moved func(height int64, txs int)) error {
	patience := max(leastStall, stallTimeouts*t.Case.Setup.TimeoutPropose)
	ticker := time.NewTicker(heightPoll)
	defer ticker.Stop()
	for last, deadline := int64(0), time.Now().Add(patience); ; <-ticker.C {
		call, cancel := context.WithDeadline(ctx, deadline)
		height, txs, err := node.Executed(call)
		cancel()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err == nil && height > last:
			last, deadline = height, time.Now().Add(patience)
			if moved(height, txs); height >= target {
				return nil
			}
		case time.Now().After(deadline):
			return errors.Join(fmt.Errorf("no progress for %v, at height %d of %d", patience, last, target), err)
		}
	}
}

// sync times a new node. A quarter of the validators serve it, which are too few to make blocks and take its CPU.
func (t *trial) sync(ctx context.Context) (run result.Run, err error) {
	t.Progress("starting the nodes that have the chain")
	servers := max(1, t.Case.Setup.Validators/4)
	hosts, err := t.hosts(servers + 1)
	if err != nil {
		return run, err
	}
	defer hosts.Close()
	if t.cluster, err = cluster.Reopen(t.clusterSpec(), t.ChainDir, hosts); err != nil {
		return run, err
	}
	defer func() { err = errors.Join(err, t.cluster.Close()) }()
	starting, cancel := context.WithTimeout(ctx, callLimit)
	defer cancel()
	if err := t.cluster.Start(starting, t.cluster.Nodes[:servers]...); err != nil {
		return run, err
	}
	var top int64
	for _, n := range t.cluster.Nodes[:servers] {
		err := t.awaitHeight(ctx, n.RPC, int64(t.Case.Setup.SyncBlocks), func(height int64, _ int) { top = max(top, height) })
		if err != nil {
			return run, err
		}
	}
	newcomer := t.cluster.Nodes[servers]
	if run, err = t.timeSync(ctx, newcomer); err != nil {
		return run, err
	}
	return run, t.weigh(ctx, newcomer, top, run.Metrics)
}

func (t *trial) timeSync(ctx context.Context, newcomer *cluster.Node) (run result.Run, err error) {
	starting, cancel := context.WithTimeout(ctx, callLimit)
	defer cancel()
	began, before := time.Now(), t.cluster.Usage()
	if err := t.cluster.Start(starting, newcomer); err != nil {
		return run, err
	}
	var first, last rpc.Commit
	err = t.awaitHeight(ctx, newcomer.RPC, int64(t.Case.Setup.SyncBlocks), func(height int64, txs int) {
		if last = (rpc.Commit{Height: height, Txs: txs, At: time.Now()}); first.Height == 0 {
			first = last
		}
		t.Progress(fmt.Sprintf("syncing: %d blocks", height))
	})
	if err != nil {
		return run, err
	}
	run = summarizeSync(began, first, last)
	if cpu, peakMB := newcomer.Cost(); peakMB > 0 {
		after := t.cluster.Usage()
		tool := after.ToolCPU - before.ToolCPU
		other := after.MachineCPU - before.MachineCPU - (after.EngineCPU - before.EngineCPU) - tool
		run.Metrics[plan.EngineCPU], run.Metrics[plan.PeakMemory] = cpu/run.Seconds, peakMB
		run.Metrics[plan.ToolCPU], run.Metrics[plan.OtherCPU] = tool/run.Seconds, max(0, other)/run.Seconds
	}
	return run, nil
}

// summarizeSync takes the first and the last height that were seen, each with the transactions up to it.
func summarizeSync(began time.Time, first, last rpc.Commit) result.Run {
	run := result.Run{Status: result.OK, Seconds: last.At.Sub(began).Seconds(), Blocks: int(last.Height), Txs: last.Txs}
	run.Metrics = map[plan.Metric]float64{
		plan.BlockRate: float64(run.Blocks) / run.Seconds, plan.TxsPerBlock: float64(run.Txs) / float64(run.Blocks),
	}
	if last.Height > first.Height {
		run.Metrics[plan.SteadyRate] = float64(last.Height-first.Height) / last.At.Sub(first.At).Seconds()
	}
	return run
}

// weigh lets the newcomer reach the end of the chain, checks it against node 0, and measures its files.
func (t *trial) weigh(ctx context.Context, newcomer *cluster.Node, top int64, metrics map[plan.Metric]float64) error {
	ctx, cancel := context.WithTimeout(ctx, callLimit)
	defer cancel()
	if err := t.awaitHeight(ctx, newcomer.RPC, top-spareBlocks, func(int64, int) {}); err != nil {
		return err
	}
	if _, err := t.cluster.Agree(ctx, int64(t.Case.Setup.SyncBlocks), catchUp); err != nil {
		return err
	}
	height, _, err := newcomer.RPC.Executed(ctx)
	if err != nil {
		return err
	}
	bytes, err := newcomer.StopAndWeigh(ctx)
	metrics[plan.DiskPerBlock] = float64(bytes) / float64(height)
	return err
}
