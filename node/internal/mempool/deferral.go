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
	loadKept = 0.75
)

// deferral is the state of sparing a busy application the checks of peers' transactions.
// Only a leader needs those, and most transactions are in a block before this node's turn.
type deferral struct {
	busy, leading bool
	load          load
	weighedAt     time.Time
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

// NoteExecution tells how long the application took over a block.
func (m *Mempool) NoteExecution(took time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.deferral.load.executing += took.Seconds()
}

// SetLeading tells whether this node is to propose a block now or next. It does not block.
func (m *Mempool) SetLeading(leading bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.deferral.leading = leading; leading {
		m.resume(func(e *entry) bool { return !e.named })
	}
}

// weighLoad decides whether to defer checks until the next review.
func (m *Mempool) weighLoad(now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	d := &m.deferral
	d.load.elapsed += now.Sub(d.weighedAt).Seconds()
	d.busy, d.load, d.weighedAt = d.load.heavy(), d.load.decayed(), now
	if !d.busy {
		m.resumeAll()
	}
}

// mayDefer leaves half of the room to transactions that are known to be valid, and none to strangers.
func (m *Mempool) mayDefer(e *entry) bool {
	deferred := &m.store.deferred
	return !e.own && !e.stranger && !e.due && (e.named || !m.deferral.leading) &&
		deferred.count < m.config.Size/2 && deferred.bytes+int64(len(e.tx)) <= m.config.MaxTxsBytes/2
}

// deferChecks takes out of the next chunk what can wait.
func (m *Mempool) deferChecks() {
	if !m.deferral.busy {
		return
	}
	now := time.Now()
	for e, kept := m.store.checking.front, 0; e != nil && kept < m.checker.chunkSize; {
		next := e.next
		if m.mayDefer(e) {
			e.seenAt = now
			m.move(e, &m.store.deferred)
			m.checker.checked++
			m.deferral.load.spared++
			signal(m.available)
		} else {
			kept++
		}
		e = next
	}
}

// resume puts deferred transactions first in line, in their order, and returns their number.
func (m *Mempool) resume(wanted func(*entry) bool) (count int) {
	s := &m.store
	for e := s.deferred.back; e != nil; {
		previous := e.prev
		if wanted(e) {
			s.deferred.unlink(e)
			s.checking.pushFront(e)
			count++
		}
		e = previous
	}
	if count > 0 {
		m.deferral.load.spared -= float64(count)
		signal(m.work)
	}
	return count
}

// resumeAll is final: these are not deferred again.
func (m *Mempool) resumeAll() {
	m.resume(func(e *entry) bool {
		e.due = true
		return true
	})
}

// resumeForBlock has all that a block could hold checked. A name in a proposal that failed no longer counts.
func (m *Mempool) resumeForBlock(inFlight map[types.TxKey]struct{}) int {
	return m.resume(func(e *entry) bool {
		_, taken := inFlight[e.key]
		e.due = !taken
		return e.due
	})
}

// deservesRetry reports whether a refusal may be owed to a deferred check, as when
// an application that counts sequence numbers has not seen the one before.
func (m *Mempool) deservesRetry(e *entry) bool { return m.checker.outOfTurn && !e.retried }
