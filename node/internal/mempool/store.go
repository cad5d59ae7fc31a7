package mempool

import (
	"cmp"
	"encoding/binary"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/types"
)

// Limits of the holding area, beyond which its oldest transactions are forgotten.
const (
	maxHeldTxs   = 50_000
	maxHeldBytes = 32 << 20
	// Strangers have an area of their own, so that they cannot push out what validators sent.
	maxStrangersHeldTxs   = 10_000
	maxStrangersHeldBytes = 4 << 20
)

// entry is a transaction that this node has the bytes of.
type entry struct {
	key types.TxKey
	tx  types.Tx
	gas int64
	// asOf is an executed height at which the transaction was still pending.
	asOf int64
	// ticket is its place in the line for checks, which it keeps while it is deferred.
	ticket uint64
	// callback is set while a client waits for the check.
	callback func(*abci.ResponseCheckTx)
	// source is the peer whose share of the received list this entry uses.
	source *peer
	// stranger means that it has come only from strangers, and has not passed its check.
	stranger bool
	// own means that this node must spread the transaction.
	own bool
	// adopted means that a peer handed it over, and lent that this node has and awaits its broadcast.
	adopted, lent bool
	// named means that a proposal holds it, and retried that it has had a second check.
	named, retried bool
	// queued means that it is in the outbox, and sends counts how often it has left.
	queued bool
	sends  uint8
	// seenAt is when it was admitted or deferred or, if own, last sent.
	seenAt time.Time
	place

	list       *list
	prev, next *entry
	// collision is the next entry with the same short id.
	collision *entry
}

// list is an ordered set of entries. An entry is in at most one.
type list struct {
	front, back *entry
	count       int
	bytes       int64
}

func (l *list) pushBack(e *entry) {
	e.list, e.prev, e.next = l, l.back, nil
	if l.back != nil {
		l.back.next = e
	} else {
		l.front = e
	}
	l.back = e
	l.count++
	l.bytes += int64(len(e.tx))
}

// insertByTicket adds e to a list that is in order of tickets. It searches from near, or from the back if that is nil.
func (l *list) insertByTicket(e, near *entry) {
	if l.back == nil || l.back.ticket < e.ticket {
		l.pushBack(e)
		return
	}
	next := cmp.Or(near, l.back)
	for next.ticket < e.ticket {
		next = next.next
	}
	for next.prev != nil && next.prev.ticket > e.ticket {
		next = next.prev
	}
	e.list, e.prev, e.next = l, next.prev, next
	if next.prev = e; e.prev != nil {
		e.prev.next = e
	} else {
		l.front = e
	}
	l.count++
	l.bytes += int64(len(e.tx))
}

func (l *list) unlink(e *entry) {
	if e.prev != nil {
		e.prev.next = e.next
	} else {
		l.front = e.next
	}
	if e.next != nil {
		e.next.prev = e.prev
	} else {
		l.back = e.prev
	}
	e.list, e.prev, e.next = nil, nil, nil
	l.count--
	l.bytes -= int64(len(e.tx))
}

// store holds every known transaction in one of seven lists, under one index.
type store struct {
	index map[uint64]*entry
	// submitted and received wait for their check. They came from clients and from peers.
	submitted, received list
	// checking are next for the application, or with it.
	checking list
	// deferred came from peers, and wait until this node leads or the application has time.
	deferred list
	// pool passed their check.
	pool list
	// held were refused, and are kept in case a proposal names them. So are strangersHeld.
	held, strangersHeld list
}

func (s *store) isHeld(e *entry) bool { return e.list == &s.held || e.list == &s.strangersHeld }

func shortID(key types.TxKey) uint64 { return binary.BigEndian.Uint64(key[:]) }

func (s *store) find(key types.TxKey) *entry {
	e := s.index[shortID(key)]
	for e != nil && e.key != key {
		e = e.collision
	}
	return e
}

// insert indexes a new transaction. The caller must move it to a list.
func (s *store) insert(key types.TxKey, tx types.Tx) *entry {
	if tx == nil {
		tx = types.Tx{} // A voter uses nil for a transaction that it lacks.
	}
	e := &entry{key: key, tx: tx, collision: s.index[shortID(key)]}
	s.index[shortID(key)] = e
	return e
}

func (s *store) unindex(e *entry) {
	id := shortID(e.key)
	switch first := s.index[id]; {
	case first != e:
		for first.collision != e {
			first = first.collision
		}
		first.collision = e.collision
	case e.collision != nil:
		s.index[id] = e.collision
	default:
		delete(s.index, id)
	}
}

// occupiesRoom reports whether an entry counts towards size and max_txs_bytes.
// Room is taken before the check, so that what the application accepts always fits.
func (s *store) occupiesRoom(e *entry) bool {
	return e.list == &s.pool || e.list == &s.checking || e.list == &s.submitted || e.list == &s.deferred
}

func (s *store) occupied() (count int, bytes int64) {
	return s.pool.count + s.checking.count + s.submitted.count + s.deferred.count,
		s.pool.bytes + s.checking.bytes + s.submitted.bytes + s.deferred.bytes
}

// unchecked counts those that wait for their check and are not deferred.
func (s *store) unchecked() int { return s.checking.count + s.submitted.count + s.received.count }

// unlink takes an entry out of its list, if it has one.
func (m *Mempool) unlink(e *entry) {
	if e.list == nil {
		return
	}
	if m.checker.recheck == e {
		m.checker.recheck = e.next
	}
	if e.source != nil {
		m.countWaiting(e.source, -1, e.tx)
		e.source = nil
	}
	if m.store.received.count > 0 && m.store.occupiesRoom(e) {
		signal(m.work) // They may have been waiting for room.
	}
	e.list.unlink(e)
}

func (m *Mempool) move(e *entry, to *list) {
	m.unlink(e)
	to.pushBack(e)
}

// remove forgets an entry.
func (m *Mempool) remove(e *entry) {
	m.unlink(e)
	m.store.unindex(e)
	e.queued, e.lent = false, false
	e.leave()
}

// hold moves an entry to the holding area.
func (m *Mempool) hold(e *entry) {
	e.own, e.adopted, e.lent, e.queued, e.sends = false, false, false, false, 0
	e.retried = false
	area, txs, bytes := &m.store.held, maxHeldTxs, int64(maxHeldBytes)
	if e.stranger {
		area, txs, bytes = &m.store.strangersHeld, maxStrangersHeldTxs, maxStrangersHeldBytes
	}
	m.move(e, area)
	for area.count > txs || area.bytes > bytes {
		m.remove(area.front)
	}
}
