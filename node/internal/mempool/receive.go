package mempool

import (
	"slices"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/node/internal/network"
)

// Limits on peers' transactions that wait for their check. One peer may use half.
const (
	maxReceivedTxs   = 100_000
	maxReceivedBytes = 64 << 20
	// Strangers share a part of that. Once it is taken, each may still have a batch waiting.
	maxStrangersTxs   = 20_000
	maxStrangersBytes = 12 << 20
	strangerFloorTxs  = 64
)

// waiting counts transactions that wait for their check.
type waiting struct{ txs, bytes int }

func (w *waiting) add(count int, tx types.Tx) { w.txs, w.bytes = w.txs+count, w.bytes+count*len(tx) }

// peer is the mempool's state for one connected peer.
type peer struct {
	waiting
	stranger bool
	// offer lists the short ids of our pending transactions that it has yet to be sent.
	offer []uint64
}

// handler is the mempool as the network sees it.
type handler struct{ m *Mempool }

// PeerUp implements network.Handler.
func (h handler) PeerUp(id p2p.ID) {
	m := h.m
	m.mu.Lock()
	defer m.mu.Unlock()
	p := &peer{}
	m.gossip.peers[id] = p
	if m.net.IsValidator() {
		for e := m.store.pool.front; e != nil; e = e.next {
			if e.own && e.sends > 0 {
				p.offer = append(p.offer, shortID(e.key))
			}
		}
	}
	signal(m.outgoing)
}

// PeerDown implements network.Handler.
func (h handler) PeerDown(id p2p.ID) {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	delete(h.m.gossip.peers, id)
}

// Receive implements network.Handler. It only queues, because the peer's votes
// arrive on the same goroutine.
func (h handler) Receive(message network.Message) {
	m := h.m
	b, err := decodeBatch(message.Body)
	if err != nil {
		m.net.Drop(message.Peer, err) // an honest relay would have refused it
		return
	}
	keys := keysOf(b.txs)
	m.mu.Lock()
	defer m.mu.Unlock()
	source := m.gossip.peers[message.Peer]
	if source == nil || m.halted != nil {
		return
	}
	m.setStranger(source, message.Stranger)
	entries := make([]*entry, len(keys))
	for i, key := range keys {
		entries[i] = m.receive(source, &b, key, b.txs[i])
	}
	if !b.handOver {
		link(message.Body, entries)
	} else if slices.ContainsFunc(entries, func(e *entry) bool { return e != nil && e.list == &m.store.deferred }) {
		m.resume(func(e *entry) bool { return e.own })
	}
	signal(m.work)
}

// receive puts one of a batch's transactions in line for its check, if it may
// be admitted. It returns nil for one that is not kept.
func (m *Mempool) receive(source *peer, b *batch, key types.TxKey, tx types.Tx) *entry {
	e := m.store.find(key)
	if e != nil && !source.stranger {
		e.stranger = false
	}
	if e != nil && !m.store.isHeld(e) {
		// One that is in the pool needs no adopting: this node will propose it.
		if b.handOver && e.list != &m.store.pool {
			e.own, e.adopted = true, true
		}
		e.lent = e.lent && b.handOver
		m.countRepeat()
		return e
	}
	if m.committed.isStale(key, b.height) {
		m.countRepeat()
		return nil
	}
	if e == nil {
		e = m.store.insert(key, tx)
		e.stranger = source.stranger
	}
	// Unless the cache reaches back to the sender's height, this may have been
	// committed since. The sender offers it again when it has caught up.
	if !m.committed.covers(b.height, m.height) || !m.mayWait(source, e) {
		m.metrics.RejectedTxs.Add(1)
		m.hold(e)
		return e
	}
	m.move(e, &m.store.received)
	e.own, e.adopted, e.asOf, e.source = b.handOver, b.handOver, max(b.height, m.height), source
	m.countWaiting(source, 1, tx)
	return e
}

func (m *Mempool) countWaiting(source *peer, count int, tx types.Tx) {
	source.add(count, tx)
	if source.stranger {
		m.gossip.strangers.add(count, tx)
	}
}

// setStranger follows a peer that joins or leaves the validator set.
func (m *Mempool) setStranger(p *peer, stranger bool) {
	all := &m.gossip.strangers
	switch {
	case stranger && !p.stranger:
		all.txs, all.bytes = all.txs+p.txs, all.bytes+p.bytes
	case !stranger && p.stranger:
		all.txs, all.bytes = all.txs-p.txs, all.bytes-p.bytes
	}
	p.stranger = stranger
}

func (m *Mempool) hasShare(source *peer, tx types.Tx) bool {
	if !source.stranger {
		return source.txs < maxReceivedTxs/2 && source.bytes < maxReceivedBytes/2
	}
	all := m.gossip.strangers
	return all.txs < maxStrangersTxs && all.bytes < maxStrangersBytes ||
		source.txs < strangerFloorTxs && source.bytes+len(tx) <= batchBytes
}

func (m *Mempool) mayWait(source *peer, e *entry) bool {
	received := &m.store.received
	return len(e.tx) <= m.maxTxBytes() && int64(len(e.tx)) <= m.config.MaxTxsBytes &&
		received.count < maxReceivedTxs && received.bytes < maxReceivedBytes &&
		m.hasShare(source, e.tx) && !m.invalid.contains(e.key) && m.runPreCheck(e.tx) == nil
}
