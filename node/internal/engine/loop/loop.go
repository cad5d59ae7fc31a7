// Package loop owns the state machine. One goroutine gives it events and performs what it asks for.
package loop

import (
	"context"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/probation"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	"github.com/linsbft/linsbft/node/internal/metrics"
)

const (
	// eventsPerFlush lets events that arrive together share one sync.
	eventsPerFlush       = 64
	housekeepingInterval = 250 * time.Millisecond
	// remindInterval repeats hints and pending evidence, which a node may not have been ready for.
	remindInterval = 5 * time.Second
	pruneBatch     = 2048
)

// Loop works on one consensus chain.
type Loop struct {
	cfg     Config
	machine *consensus.Machine
	// probation is nil once the node may sign.
	probation  *probation.Probation
	workers    *workers
	reporter   *reporter
	turn       turn
	due        bool
	published  *consensus.Epoch
	remindedAt time.Time
	// requests wait for the next flush.
	requests []requested
}

// New resumes from what the chain store and the journal hold, and publishes a first view.
func New(cfg Config, stored consensus.Stored) (l *Loop, err error) {
	l = &Loop{
		cfg: cfg,
		workers: &workers{
			pipelined: cfg.Pipelined, builder: cfg.Builder, pool: cfg.Payloads, group: cfg.Tasks, inbox: cfg.Inbox,
			view: cfg.Board.View, logger: cfg.Logger, heights: map[uint64]*heightContext{},
		},
		reporter: &reporter{
			network: cfg.Network, address: cfg.Address, pipelined: cfg.Pipelined, timeout: cfg.Follower.Timing.Timeout, logger: cfg.Logger,
		},
	}
	cfg.Probation.Remembers = stored.Voting != nil
	if stored.Voting != nil && cfg.CheckSigners == nil {
		l.machine, err = consensus.New(cfg.Voter, stored, time.Now())
	} else if l.machine, err = consensus.New(cfg.Follower, stored, time.Now()); err == nil {
		l.probation, err = probation.Start(cfg.Probation, l.machine.Status().Epoch, stored.History)
	}
	if err != nil {
		return nil, err
	}
	l.publish(time.Now())
	return l, nil
}

// Run works until ctx ends or something fails. Then it stops the tasks.
func (l *Loop) Run(ctx context.Context) error {
	defer l.cfg.Tasks.Stop(nil)
	timer, housekeeping := time.NewTimer(0), time.NewTicker(housekeepingInterval)
	defer timer.Stop()
	defer housekeeping.Stop()
	l.cfg.Herald.Announce()
	for events := l.cfg.Inbox.letters; ; {
		progress := l.cfg.Driver.Progress()
		wake, err := l.flush(time.Now(), progress)
		if err != nil {
			return err
		}
		if started, err := l.takeSeat(time.Now(), progress); err != nil {
			return err
		} else if started {
			continue
		}
		if timer.Stop(); !wake.IsZero() {
			timer.Reset(time.Until(wake))
		}
		var txs <-chan struct{}
		if !l.due {
			txs = l.cfg.Mempool.TxsAvailable()
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-l.cfg.Tasks.Context().Done():
			return context.Cause(l.cfg.Tasks.Context())
		case e := <-events:
			l.handle(time.Now(), e)
		case <-timer.C:
		case <-progress.Next:
		case <-txs:
		case <-housekeeping.C:
			if err := l.keepHouse(time.Now()); err != nil {
				return err
			}
		}
		// Messages that are already here come before any time-out.
		for range min(len(events), eventsPerFlush) {
			l.handle(time.Now(), <-events)
		}
		l.machine.Tick(time.Now())
	}
}

func (l *Loop) handle(now time.Time, next letter) {
	defer next.done()
	switch e := next.event.(type) {
	case received:
		if err := l.receive(now, e); err != nil {
			e.blame(err)
		}
	case built:
		if e.payload != nil {
			l.cfg.Payloads.Put(e.parent.PayloadHeight+1, e.parent.Height+1, e.payload, nil)
		}
		l.machine.Built(now, e.parent, e.content)
	case judged:
		if e.payload != nil && e.verdict == valid {
			l.cfg.Payloads.Keep(e.block.Header, e.payload)
		} else if e.verdict == invalid {
			l.cfg.Payloads.Reject(e.block.Header)
		}
		l.machine.Validated(now, e.block, e.verdict == valid)
	case hinted:
		l.machine.Hint(now, consensus.Peer(e.from), e.at)
		l.cfg.Sync.Advance(now, l.machine)
	case fetched:
		l.cfg.Sync.Take(now, l.machine, e.delivery)
	case requested:
		l.requests = append(l.requests, e)
	}
}

func (l *Loop) receive(now time.Time, e received) error {
	if e.checked != nil {
		return l.machine.ReceiveChecked(now, consensus.Peer(e.from), e.checked)
	}
	return l.machine.Receive(now, consensus.Peer(e.from), e.message)
}

// flush performs what the machine asks for, and returns when to look again.
func (l *Loop) flush(now time.Time, progress *chain.Progress) (time.Time, error) {
	pool := l.cfg.Payloads
	pool.MarkFinal(l.machine.Pending())
	branch := pool.Branch(l.machine.Status(), progress.Height, l.cfg.Chain)
	var dueAt time.Time
	l.due, dueAt = l.cfg.Driver.Due(now, branch)
	l.machine.SetDue(now, l.due)
	out := l.machine.Drain()
	if out.Err != nil {
		return time.Time{}, out.Err
	}
	if err := l.cfg.Votes.Record(out); err != nil {
		return time.Time{}, err
	}
	l.cfg.Post(out.Send)
	if err := l.storeFinals(out.Final); err != nil {
		return time.Time{}, err
	}
	l.answerRequests()
	status := l.publish(now)
	if status.Position != branch.Position { // a lone validator's own vote makes a certificate
		branch, dueAt = pool.Branch(status, progress.Height, l.cfg.Chain), now
	} else if l.due {
		dueAt = time.Time{}
	}
	if l.turn.follow(status, l.cfg.Pipelined) {
		l.cfg.Mempool.SetLeading(l.turn.near)
	}
	l.workers.start(out, branch)
	pool.Prune(status.Final.Height, progress.Height)
	l.cfg.Sync.Fetch(now, l.machine, out.Fetch)
	for _, ev := range out.Evidence {
		if err := l.cfg.Evidence.Take(ev); err != nil {
			l.cfg.Logger.Error("Dropped evidence that does not hold", "err", err)
		}
	}
	catchingUp := l.cfg.Board.CatchingUp()
	l.cfg.Metrics.Observe(now, metrics.Standing{Status: status, Executed: progress.Height, CatchingUp: catchingUp}, out.Final)
	l.reporter.moved(status, progress, catchingUp)
	if out.Stalled {
		l.reporter.stalled(now, l.cfg.Board.View(), progress, l.machine.Absent(now))
	}
	wake := l.machine.Deadline()
	if wake.IsZero() || !dueAt.IsZero() && dueAt.Before(wake) {
		wake = dueAt
	}
	return wake, l.cfg.Votes.CompactIfLong(status)
}

// answerRequests must follow the journal's sync, since the tip's certificate may hold a vote just cast.
func (l *Loop) answerRequests() {
	for _, r := range l.requests {
		l.cfg.AnswerChain(r.from, r.request, l.cfg.Chain.Height(), l.machine.Tail(r.request.GetBlockHash()))
	}
	l.requests = nil
}

func (l *Loop) storeFinals(finals []consensus.Final) error {
	if len(finals) == 0 {
		return nil
	}
	l.cfg.Payloads.MarkFinal(finals)
	if err := l.cfg.Chain.Append(finals, l.machine.Tail(nil)); err != nil {
		return err
	}
	for _, f := range finals {
		if l.probation != nil {
			l.probation.Note(f.Epoch, f.Block)
		}
	}
	l.cfg.Executor.Wake()
	if epoch := l.machine.Status().Epoch; epoch.Seat(l.cfg.Address) < 0 && epoch.Number() != l.cfg.Board.View().Epoch.Number() {
		return l.cfg.Secrets.EraseBefore(epoch.Number())
	}
	return nil
}

func (l *Loop) publish(now time.Time) consensus.Status {
	status := l.machine.Status()
	if status.Epoch != l.published {
		l.published = status.Epoch
		l.cfg.Offers.Book.Enter(status.Epoch)
	}
	l.cfg.Board.Publish(view.View{Status: status, Origin: l.cfg.Origin, Since: now, Chain: l.cfg.Chain})
	return status
}

func (l *Loop) keepHouse(now time.Time) error {
	l.cfg.Sync.Advance(now, l.machine)
	l.cfg.Herald.Update(now)
	if now.Sub(l.remindedAt) >= remindInterval {
		l.remindedAt = now
		l.cfg.Evidence.Repeat()
		l.cfg.Offers.Repeat()
		for _, p := range l.cfg.Peers() {
			if p.Status.GetPosition() != nil && peers.Shares(p.Status, l.cfg.Origin) && !p.Doubted(now) {
				l.machine.Hint(now, consensus.Peer(p.ID), *p.Status.Position)
			}
		}
	}
	return l.cfg.Chain.Prune(l.cfg.Driver.Base(), min(l.cfg.Executor.Done(), l.cfg.Chain.Base()+pruneBatch))
}
