package mempool

import (
	"slices"
	"time"

	"github.com/linsbft/linsbft/node/internal/network"
)

const (
	// A validator lends at most maxLentBytes at a time, and only while the whole pool is within
	// lightPoolBytes. Beyond that batches fill by themselves, and every uplink is needed.
	maxLentBytes   = 2 << 10
	lightPoolBytes = 64 << 10
	// heightsPerTurn is long enough for a group to agree on its gatherer most of the time.
	heightsPerTurn = 8
	// After a gatherer has kept a transaction for echoTime, the node broadcasts its own for shunTime.
	echoTime = time.Second
	shunTime = 10 * time.Second
)

// lending is the state of having a gatherer broadcast this validator's transactions. In a large
// committee a lone transaction would otherwise cost a frame on each of its node's links.
type lending struct {
	// lent lists in order what went to gatherer. Entries that are no longer lent are skipped.
	lent     []*entry
	gatherer network.Address
	// inTurnAt is when it was last seen to be gatherer's turn.
	inTurnAt  time.Time
	shunUntil time.Time
}

func (l *lending) forgetReturned() {
	l.lent = slices.DeleteFunc(l.lent, func(e *entry) bool { return !e.lent })
}

// lend sends the outbox to the gatherer if that is worth a hop, and reports whether it did.
func (m *Mempool) lend(now time.Time) bool {
	// A gatherer can have a transaction refused by sending it out of order. The others are taken to have this node's setting.
	if m.config.KeepInvalidTxsInCache {
		return false
	}
	g := &m.gossip
	g.forgetReturned()
	bytes := g.outboxBytes
	for _, e := range g.lent {
		bytes += len(e.tx)
	}
	if bytes > maxLentBytes || m.store.pool.bytes+m.store.deferred.bytes > lightPoolBytes || g.uplinkBusy || now.Before(g.shunUntil) ||
		slices.ContainsFunc(g.outbox, func(e *entry) bool { return e.adopted || e.sends > 0 }) {
		return false
	}
	gatherer, ok := m.net.Gatherer(uint64(m.height) / heightsPerTurn)
	if !ok {
		return false
	}
	// Another gatherer could overtake the one that still has some. But that one must not keep its place by always having some.
	if len(g.lent) == 0 || gatherer == g.gatherer {
		g.gatherer, g.inTurnAt = gatherer, now
	} else if now.Sub(g.inTurnAt) > echoTime {
		return false
	}
	b, entries := m.takeBatch(now)
	for _, e := range entries {
		e.lent = true
	}
	if g.lent = append(g.lent, entries...); len(entries) > 0 {
		m.net.Send(g.gatherer, network.Txs, b.encode(m.height, true))
	}
	return len(g.outbox) == 0
}

// recall puts what the gatherer has not been heard to broadcast at the front of the outbox, which keeps the order.
func (m *Mempool) recall() {
	g := &m.gossip
	if g.forgetReturned(); len(g.lent) > 0 {
		signal(m.outgoing) // the caller may find the uplink busy
	}
	for _, e := range g.lent {
		e.lent, e.queued, e.sends = false, true, 0
		g.outboxBytes += len(e.tx)
	}
	g.outbox, g.lent = slices.Insert(g.outbox, 0, g.lent...), nil
}

// recallOverdue gives up on a gatherer that is slow, or faulty.
func (m *Mempool) recallOverdue(now time.Time) {
	g := &m.gossip
	if g.forgetReturned(); len(g.lent) > 0 && now.Sub(g.lent[0].seenAt) > echoTime {
		g.shunUntil = now.Add(shunTime)
		m.recall()
	}
}
