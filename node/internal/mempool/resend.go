package mempool

import (
	"slices"
	"time"
)

const (
	// A pending transaction is sent again after resendAfter, or a round's time-out if
	// that is longer, doubled up to maxResendDoublings times.
	resendAfter        = 3 * time.Second
	maxResendDoublings = 3
	// overtakenBy is how much younger a committed transaction must be to show
	// that an older one is missing at the leaders, and not just waiting its turn.
	overtakenBy = time.Second
)

// losses tells a lost transaction from one in a long queue, where repeating it
// would take bandwidth just when there is least to spare.
type losses struct {
	patience time.Duration
	// all follows the whole pool, and own what this node has sent once.
	all, own progress
}

// progress holds when a block last took a transaction, and the latest seenAt among those taken.
type progress struct{ at, newest time.Time }

func (p *progress) note(e *entry, now time.Time) {
	if p.at = now; e.seenAt.After(p.newest) {
		p.newest = e.seenAt
	}
}

func (p *progress) overtook(e *entry) bool { return p.newest.Sub(e.seenAt) > overtakenBy }

func (l *losses) noteCommitted(e *entry, now time.Time) {
	l.all.note(e, now)
	if e.sends == 1 {
		l.own.note(e, now)
	}
}

func (l *losses) seemsLost(e *entry, now time.Time) bool {
	switch {
	case !e.own || e.queued || e.lent || e.sends == 0 || now.Sub(e.seenAt) < l.patience<<(e.sends-1):
		return false
	case now.Sub(l.own.at) < l.patience:
		// Our own arrive in order. Other nodes' may just have a quicker link.
		return l.own.overtook(e)
	default:
		return l.all.overtook(e) || now.Sub(l.all.at) > l.patience
	}
}

// review queues again this node's transactions that seem to have been lost.
func (m *Mempool) review(now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	g := &m.gossip
	g.outbox = slices.DeleteFunc(g.outbox, func(e *entry) bool {
		if !e.queued {
			g.outboxBytes -= len(e.tx)
		}
		return !e.queued
	})
	if len(g.outbox) == 0 {
		g.uplinkBusy = false
	} else if now.Sub(g.queuedAt) > reviewInterval {
		// The link has no room for repeats. A full node tries another if this one is stuck.
		if g.hasValidator && now.Sub(g.outbox[0].seenAt) > g.patience && now.Sub(g.all.at) > g.patience {
			m.changeValidator(true)
		}
		return
	}
	resent := false
	for e := m.store.pool.front; e != nil; e = e.next {
		if g.seemsLost(e, now) {
			m.enqueue(e, now)
			resent = true
		}
	}
	if resent && g.hasValidator {
		m.changeValidator(true)
	}
}
