package trial

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/linsbft/linsbft/test/bench/internal/load"
	"github.com/linsbft/linsbft/test/bench/internal/result"
	"github.com/linsbft/linsbft/test/bench/internal/rpc"
)

const (
	// A network has stalled after this long without progress, or after stallTimeouts if that is longer.
	leastStall    = 30 * time.Second
	stallTimeouts = 4
	// commitBacklog lets the watcher stamp commits on time while counters are read.
	commitBacklog = 4096
	memorySamples = 120
)

// measure loads the network until the timed part is over.
func (t *trial) measure(ctx context.Context) (*record, error) {
	var nodes []load.Submitter
	for _, n := range t.cluster.Nodes[:t.Case.Setup.Honest()] {
		nodes = append(nodes, n.RPC)
	}
	t.generator = load.NewGenerator(t.Workload, nodes, t.Variant.Window(t.Case.Setup.Window))

	var group sync.WaitGroup
	defer group.Wait()
	running, stop := context.WithCancel(ctx)
	defer stop()
	background := func(what string, job func() error) {
		group.Go(func() {
			if err := job(); err != nil && running.Err() == nil {
				t.fail(fmt.Errorf("%s: %w", what, err))
			}
		})
	}
	// The load starts on the first commit, so that no block with transactions goes unseen.
	startLoad := sync.OnceFunc(func() { background("submitting", func() error { return t.generator.Run(running) }) })
	commits := make(chan rpc.Commit, commitBacklog)
	background("watching node0", func() error {
		return t.cluster.Nodes[0].RPC.Watch(running, func(commit rpc.Commit) {
			startLoad()
			t.generator.Committed(commit.Txs)
			select {
			case commits <- commit:
			case <-running.Done():
			}
		})
	})
	return t.follow(ctx, commits, func() { group.Go(func() { t.profile(ctx) }) })
}

// follow records commits and counters. It calls onTiming when the warm-up ends.
func (t *trial) follow(ctx context.Context, commits <-chan rpc.Commit, onTiming func()) (*record, error) {
	window := t.Variant.Window(t.Case.Setup.Window)
	patience := max(leastStall, stallTimeouts*t.Case.Setup.TimeoutPropose)
	now := time.Now()
	c := clock{warmup: t.Case.Warmup, duration: t.Case.Duration, loaded: window > 0, since: now, progressed: now}
	r := &record{began: now, before: t.cluster.Usage()}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for c.phase != finished && r.stall == "" {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case commit := <-commits:
			r.commits, r.ended = append(r.commits, commit), commit.At
			if len(r.commits) == 1 {
				c.since, c.progressed = commit.At, commit.At
			} else if c.observe(commit, t.generator.Accepted() >= window) && c.phase == timing {
				r.began, r.firstTimed, r.before = commit.At, len(r.commits), t.cluster.Usage()
				onTiming()
			}
		case <-ticker.C:
			now := time.Now()
			t.sample(r, c, now)
			if now.Sub(c.progressed) > patience {
				r.ended, r.stall = now, fmt.Sprintf("no progress for %v, after %d blocks", patience, len(r.commits))
			}
		}
	}
	r.after = t.cluster.Usage()
	_, r.peakMB = t.cluster.Memory()
	return r, nil
}

func (t *trial) sample(r *record, c clock, now time.Time) {
	elapsed := now.Sub(c.since)
	if c.phase == warming {
		t.Progress(fmt.Sprintf("warming up: %.0f s, %d blocks", elapsed.Seconds(), c.blocks))
		return
	}
	mb, _ := t.cluster.Memory()
	if mb > 0 && elapsed >= time.Duration(len(r.memory))*t.Case.Duration/memorySamples {
		r.memory = append(r.memory, result.MemorySample{Seconds: elapsed.Seconds(), MB: mb})
	}
	txs := 0
	for _, commit := range r.commits[r.firstTimed:] {
		txs += commit.Txs
	}
	t.Progress(fmt.Sprintf("timing: %.0f of %.0f s, %d blocks, %d txs, %.0f MB", elapsed.Seconds(), t.Case.Duration.Seconds(), c.blocks, txs, mb))
}

func (t *trial) profile(ctx context.Context) {
	if t.Profile == "" {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, t.Case.Duration+callLimit)
	defer cancel()
	// It ends a little early, to see only the loaded network.
	err := t.cluster.SaveProfile(ctx, fmt.Sprintf("profile?seconds=%d", max(1, int(t.Case.Duration.Seconds())-1)), t.Profile+".cpu.prof")
	if err == nil {
		err = t.cluster.SaveProfile(ctx, "heap", t.Profile+".heap.prof")
	}
	if err != nil {
		t.fail(fmt.Errorf("profiling: %w", err))
	}
}
