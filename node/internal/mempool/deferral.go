package mempool

import (
	"time"

	"github.com/cometbft/cometbft/types"
)

const (
	// Peers' checks are deferred while blocks and all checks together would take over busyShare
	// of the time, and the checks over worthShare.
	busyShare  = 0.5
	worthShare = 0.05
	// loadKept is the weight that a review leaves to what came before it.
	loadKept = 0.85
)

// deferral is the state of sparing a busy application the checks of peers' transactions.
// Only a leader needs those, and most transactions are in a block before this node's turn.
type deferral struct {
	busy, leading bool
	// selecting counts the blocks that are being filled.
	selecting int
	// dueUpTo is the last ticket that may not be deferred.
	dueUpTo   uint64
	executing bool
	load      load
	// countedAt is the time up to which load goes.
	countedAt time.Time
}

func (d *deferral) countTime(now time.Time) {
	passed := max(now.Sub(d.countedAt).Seconds(), 0)
	d.load.elapsed, d.countedAt = d.load.elapsed+passed, now
	if d.executing {
		d.load.executing += passed
	}
}

// load holds sums over the last few seconds.
type load struct {
	elapsed, executing, checking float64
	// checks went to the application, and spared did not.
	checks, spared float64
}

func (l load) decayed() load {
	return load{l.elapsed * loadKept, l.executing * loadKept, l.checking * loadKept, l.checks * loadKept, l.spared * loadKept}
}

// heavy counts spared checks as if they were made, or deferring them would end itself.
func (l load) heavy() bool {
	if l.checks == 0 {
		return false
	}
	checking := l.checking * max(l.checks+l.spared, 0) / l.checks
	return checking > worthShare*l.elapsed && l.executing+checking > busyShare*l.elapsed
}

// SetExecuting tells when the application is given a block, and when it has committed it.
func (m *Mempool) SetExecuting(executing bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.deferral.countTime(time.Now())
	m.deferral.executing = executing
}

// AwaitLeadersChecks holds a block back from a busy application, for a while, if this node has checks to make
// for its own proposal. Most applications answer no check while they execute, and would go from block to block.
func (m *Mempool) AwaitLeadersChecks() {
	m.mu.Lock()
	defer m.mu.Unlock()
	goal := m.checker.checked + m.store.unchecked()
	m.waitAtMost(m.fillTime, func() bool {
		return !m.deferral.busy || !m.deferral.leading || m.checker.checked >= goal || !m.hasWaiting()
	})
}

// SetLeading tells whether this node is to propose a block now or next. It does not block.
func (m *Mempool) SetLeading(leading bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.deferral.leading = leading; leading {
		m.resume(func(e *entry) bool { return !e.named })
	}
	m.changed.Broadcast()
}

// weighLoad decides whether to defer checks until the next review.
func (m *Mempool) weighLoad(now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	d := &m.deferral
	d.countTime(now)
	d.busy, d.load = d.load.heavy(), d.load.decayed()
	if !d.busy {
		m.resumeAll()
	}
}

// mayDefer leaves half of the room to transactions that are known to be valid, and none to strangers.
func (m *Mempool) mayDefer(e *entry) bool {
	deferred, wanted := &m.store.deferred, m.deferral.leading || m.deferral.selecting > 0
	return !e.own && !e.stranger && e.ticket > m.deferral.dueUpTo && (e.named || !wanted) &&
		deferred.count < m.config.Size/2 && deferred.bytes+int64(len(e.tx)) <= m.config.MaxTxsBytes/2
}

// deferChecks takes out of the next chunk what can wait.
func (m *Mempool) deferChecks() {
	if !m.deferral.busy {
		return
	}
	now := time.Now()
	var last *entry
	for e, kept := m.store.checking.front, 0; e != nil && kept < m.checker.chunkSize; {
		next := e.next
		if m.mayDefer(e) {
			m.unlink(e)
			m.store.deferred.insertByTicket(e, last)
			e.seenAt, last = now, e
			m.checker.checked++
			m.deferral.load.spared++
			signal(m.available)
			m.changed.Broadcast()
		} else {
			kept++
		}
		e = next
	}
}

// resume puts deferred transactions back at their places in line, and returns their number.
func (m *Mempool) resume(wanted func(*entry) bool) (count int) {
	s := &m.store
	for e, last := s.deferred.front, s.checking.front; e != nil; {
		next := e.next
		if wanted(e) {
			s.deferred.unlink(e)
			s.checking.insertByTicket(e, last)
			last = e
			count++
		}
		e = next
	}
	if count > 0 {
		m.checker.checked -= count
		m.deferral.load.spared -= float64(count)
		signal(m.work)
	}
	return count
}

// resumeAll is final: nothing that is now in line is deferred again.
func (m *Mempool) resumeAll() {
	m.deferral.dueUpTo = m.checker.tickets
	m.resume(func(*entry) bool { return true })
}

// resumeForBlock has all that a block could hold checked. A name in a proposal that failed no longer counts.
func (m *Mempool) resumeForBlock(inFlight map[types.TxKey]struct{}) int {
	return m.resume(func(e *entry) bool {
		_, e.named = inFlight[e.key]
		return !e.named
	})
}

// deservesRetry reports whether a refusal may be owed to a deferred check, as when
// an application that counts sequence numbers has not seen the one before.
func (m *Mempool) deservesRetry(e *entry) bool { return m.checker.outOfTurn && !e.retried }
