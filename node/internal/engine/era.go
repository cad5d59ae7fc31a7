package engine

import (
	"context"
	"crypto/rand"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/metrics"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// inboxSize bounds the events that wait for the loop. When it is full, peers wait.
	inboxSize = 256
	// eventsPerFlush lets events that arrive together share one sync.
	eventsPerFlush       = 64
	housekeepingInterval = 250 * time.Millisecond
	pruneBatch           = 2048
)

// era is the work on one consensus chain. One goroutine, the loop, owns the
// machine; others reach it through the inbox. Another executes final blocks.
type era struct {
	*Engine
	origin   int64
	chain    *store.Chain
	secrets  store.Secrets
	payloads *payloadPool
	view     atomic.Pointer[View]
	inbox    chan func(now time.Time)
	// finalized wakes the executor.
	finalized chan struct{}
	// read is the last consensus height that the executor is done with.
	read atomic.Uint64
	// ctx ends with the era. tasks counts the goroutines that run on it.
	ctx    context.Context
	stop   context.CancelCauseFunc
	tasks  sync.WaitGroup
	closed bool

	// The loop owns the rest.
	machine *consensus.Machine
	votes   *voteLog
	ranges  *rangeSync
	judging map[uint64]*heightContext
	reports reporter
	// probation is nil once the node may sign.
	probation *probation
}

func (e *Engine) openEra() (_ *era, err error) {
	origin := e.cfg.Driver.Progress().Origin
	chain, err := e.openChain(origin, func() (*pb.EpochRecord, error) { return e.cfg.Driver.OriginRecord(e.cfg.Params) })
	if err != nil {
		return nil, err
	}
	r := &era{
		Engine: e, origin: origin, chain: chain, secrets: store.Secrets(filepath.Join(e.dirOf(origin), "secrets")),
		inbox: make(chan func(time.Time), inboxSize), finalized: make(chan struct{}, 1), judging: map[uint64]*heightContext{},
	}
	r.ctx, r.stop = context.WithCancelCause(context.Background())
	r.payloads, r.ranges = newPayloadPool(r), newRangeSync(r)
	defer func() {
		if err != nil {
			err = errors.Join(err, r.close())
		}
	}()
	// A killed process leaves blocks in the page cache only, and the next vote will build on them.
	if err := chain.Sync(); err != nil {
		return nil, err
	}
	stored, err := chain.Stored()
	if err != nil {
		return nil, err
	}
	if r.votes, err = openVoteLog(filepath.Join(e.dirOf(origin), "journal"), r, &stored); err != nil {
		return nil, err
	}
	if err := r.startMachine(stored, stored.Voting != nil); err != nil {
		return nil, err
	}
	if stored.Voting == nil {
		if err := r.startProbation(stored); err != nil {
			return nil, err
		}
	}
	r.publish(time.Now())
	return r, nil
}

// startMachine makes a machine that may sign, or one that only follows.
func (r *era) startMachine(stored consensus.Stored, signs bool) (err error) {
	config := consensus.Config{Chain: r.cfg.Chain, Timing: r.cfg.Timing}
	if signs {
		scheme := r.cfg.BLS
		scheme.Secrets, scheme.Rand = r.secrets.ForEpoch, rand.Reader
		config.Chain.Scheme, config.Address, config.Signer = scheme, r.cfg.Key.PubKey().Address(), r.cfg.Key
	}
	r.machine, err = consensus.New(config, stored, time.Now())
	return err
}

func (r *era) close() error {
	if r.closed {
		return nil
	}
	r.closed = true
	r.stop(nil)
	r.tasks.Wait()
	err := r.chain.Close()
	if r.votes != nil {
		err = errors.Join(err, r.votes.journal.Close())
	}
	return err
}

// post hands an event to the loop, and waits while the inbox is full.
func (r *era) post(event func(now time.Time)) {
	select {
	case r.inbox <- event:
	case <-r.ctx.Done():
	}
}

// run is the loop.
func (r *era) run(ctx context.Context) error {
	defer r.stop(nil)
	timer, housekeeping := time.NewTimer(0), time.NewTicker(housekeepingInterval)
	defer timer.Stop()
	defer housekeeping.Stop()
	r.tellStatus()
	for {
		progress := r.cfg.Driver.Progress()
		wake, err := r.flush(time.Now(), progress)
		if err != nil {
			return err
		}
		if r.probation != nil {
			if err := r.review(time.Now()); err != nil {
				return err
			}
			if r.probation == nil {
				continue
			}
		}
		if timer.Stop(); !wake.IsZero() {
			timer.Reset(time.Until(wake))
		}
		var txs <-chan struct{}
		if !r.reports.due {
			txs = r.cfg.Txs.TxsAvailable()
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.ctx.Done():
			return context.Cause(r.ctx)
		case event := <-r.inbox:
			event(time.Now())
		case <-timer.C:
		case <-progress.Next:
		case <-txs:
		case <-housekeeping.C:
			if err := r.keepHouse(time.Now()); err != nil {
				return err
			}
		}
		// Messages that are already here come before any time-out.
		for range min(len(r.inbox), eventsPerFlush) {
			(<-r.inbox)(time.Now())
		}
		r.machine.Tick(time.Now())
	}
}

// flush performs what the machine asks for, and returns when to look again.
func (r *era) flush(now time.Time, progress *abci.Progress) (time.Time, error) {
	r.payloads.markFinal(r.machine.Pending())
	branch := r.payloads.branch(r.machine.Status(), progress.Height)
	due, dueAt := r.cfg.Driver.Due(now, branch)
	r.machine.SetDue(now, due)
	out := r.machine.Drain()
	if out.Err != nil {
		return time.Time{}, out.Err
	}
	if err := r.votes.record(out); err != nil {
		return time.Time{}, err
	}
	r.send(out.Send)
	if err := r.storeFinals(out.Final); err != nil {
		return time.Time{}, err
	}
	status := r.publish(now)
	if status.Position != branch.Position { // a lone validator's own vote makes a certificate
		branch, dueAt = r.payloads.branch(status, progress.Height), now
	} else if due {
		dueAt = time.Time{}
	}
	r.startTasks(out, branch)
	r.payloads.prune(status.Final.Height, progress.Height)
	r.ranges.fetch(now, out.Fetch)
	for _, ev := range out.Evidence {
		if err := r.takeEvidence(ev); err != nil {
			r.cfg.Logger.Error("Dropped evidence that does not hold", "err", err)
		}
	}
	r.cfg.Metrics.Observe(now, metrics.Standing{Status: status, Executed: progress.Height, CatchingUp: r.CatchingUp()}, out.Final)
	r.report(now, status, progress, due, out.Stalled)
	wake := r.machine.Deadline()
	if wake.IsZero() || !dueAt.IsZero() && dueAt.Before(wake) {
		wake = dueAt
	}
	return wake, r.votes.compactIfLong(status)
}

func (r *era) storeFinals(finals []consensus.Final) error {
	if len(finals) == 0 {
		return nil
	}
	r.payloads.markFinal(finals)
	if err := r.chain.Append(finals, r.machine.Tail(nil)); err != nil {
		return err
	}
	for _, f := range finals {
		if r.probation != nil {
			r.noteSigners(f.Epoch, f.Block)
		}
	}
	select {
	case r.finalized <- struct{}{}:
	default:
	}
	if s := r.machine.Status(); s.Epoch.Seat(r.cfg.Key.PubKey().Address()) < 0 && s.Epoch.Number() != r.view.Load().Epoch.Number() {
		return r.secrets.EraseBefore(s.Epoch.Number())
	}
	return nil
}

func (r *era) publish(now time.Time) consensus.Status {
	status, old := r.machine.Status(), r.view.Load()
	if old != nil && old.Status == status {
		return status
	}
	view := &View{Status: status, Origin: r.origin, Since: now, Chain: r.chain}
	if old != nil && old.Position.Height == status.Position.Height {
		view.Since = old.Since
	}
	r.view.Store(view)
	return status
}

func (r *era) keepHouse(now time.Time) error {
	r.ranges.advance(now)
	r.gossip(now)
	return r.chain.Prune(r.cfg.Driver.Base(), min(r.read.Load(), r.chain.Base()+pruneBatch))
}
