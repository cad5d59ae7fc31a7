package mempool

import (
	"math/bits"
	"time"

	"github.com/cometbft/cometbft/types"
)

// A block with room waits for a backlog of checks for this part of a time-out,
// which leaves the rest for sending and judging it.
const fillsPerTimeout = 6

// Select returns the oldest transactions that fit in maxBytes and maxGas, where
// -1 means no limit, leaving out inFlight. If Lock is held it waits until the
// committed transactions are removed, but it never waits for a recheck.
//
// A validator's own transactions are sent first, and left out while its uplink
// is too busy for them: a proposal that named them would make every peer fetch it.
func (m *Mempool) Select(maxBytes, maxGas int64, inFlight map[types.TxKey]struct{}) (types.Txs, []types.TxKey) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.selectLocked(maxBytes, maxGas, inFlight)
}

// ReapMaxBytesMaxGas is Select for an application's PrepareProposal. It also
// waits for the recheck, for at most recheck_timeout.
func (m *Mempool) ReapMaxBytesMaxGas(maxBytes, maxGas int64) types.Txs {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.awaitUpdate()
	m.waitAtMost(m.config.RecheckTimeout, func() bool { return m.checker.recheck == nil })
	txs, _ := m.selectLocked(maxBytes, maxGas, nil)
	return txs
}

func (m *Mempool) awaitUpdate() {
	for m.updating {
		m.changed.Wait()
	}
}

// selectLocked lets a backlog of checks into the block first. Otherwise a busy
// application spends its time on many small blocks, and the backlog stays.
func (m *Mempool) selectLocked(maxBytes, maxGas int64, inFlight map[types.TxKey]struct{}) (types.Txs, []types.TxKey) {
	txs, keys, full := m.oldest(maxBytes, maxGas, inFlight)
	m.deferral.selecting++
	defer func() { m.deferral.selecting-- }()
	// Even a full block resumes them, or a proposal that failed could keep them out of the pool.
	resumed := m.resumeForBlock(inFlight)
	backlog := m.store.unchecked()
	if full || resumed == 0 && backlog <= m.checker.chunkSize {
		return txs, keys
	}
	goal := m.checker.checked + backlog
	m.waitAtMost(m.fillTime, func() bool { return m.checker.checked >= goal || m.checker.recheck != nil || !m.hasWaiting() })
	txs, keys, _ = m.oldest(maxBytes, maxGas, inFlight)
	return txs, keys
}

func (m *Mempool) oldest(maxBytes, maxGas int64, inFlight map[types.TxKey]struct{}) (txs types.Txs, keys []types.TxKey, full bool) {
	m.awaitUpdate()
	m.recall() // or the voters might not have what the proposal names
	m.flushOutbox(time.Now())
	var bytes, gas int64
	over := func(used, more, limit int64) bool { return limit >= 0 && more > limit-used }
	for e := m.store.pool.front; e != nil; e = e.next {
		size, wanted := sizeInBlock(e.tx), max(e.gas, 0)
		// One that fits in no block must not hold up those behind it.
		if !m.proposable(e, inFlight) || over(0, size, maxBytes) || over(0, wanted, maxGas) {
			continue
		}
		if over(bytes, size, maxBytes) || over(gas, wanted, maxGas) {
			return txs, keys, true
		}
		bytes, gas = bytes+size, gas+wanted
		txs, keys = append(txs, e.tx), append(keys, e.key)
	}
	return txs, keys, false
}

// sizeInBlock is a transaction's size with its protobuf tag and length.
func sizeInBlock(tx types.Tx) int64 {
	return int64(1 + (bits.Len(uint(len(tx))|1)+6)/7 + len(tx))
}

func (m *Mempool) proposable(e *entry, inFlight map[types.TxKey]struct{}) bool {
	if m.gossip.uplinkBusy && e.queued && e.sends == 0 {
		return false
	}
	_, taken := inFlight[e.key]
	return !taken
}

// HasPending reports whether there is a transaction to propose, checked or deferred, beyond
// inFlight. It waits for neither the application nor Lock, so between a commit
// and its Update it still counts that block's transactions.
func (m *Mempool) HasPending(inFlight map[types.TxKey]struct{}) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	// The newest are the least likely to be in flight.
	for _, l := range []*list{&m.store.pool, &m.store.deferred} {
		for e := l.back; e != nil; e = e.prev {
			if m.proposable(e, inFlight) {
				return true
			}
		}
	}
	return false
}

// Held returns those of the transactions that this node has, checked or not. It
// waits for neither the application nor Lock.
func (m *Mempool) Held(keys []types.TxKey) (txs types.Txs) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, key := range keys {
		if e := m.store.find(key); e != nil {
			txs = append(txs, e.tx)
		}
	}
	return txs
}

// ReapMaxTxs returns the oldest limit transactions, or all if limit is negative.
func (m *Mempool) ReapMaxTxs(limit int) types.Txs {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.awaitUpdate()
	if limit < 0 || limit > m.store.pool.count {
		limit = m.store.pool.count
	}
	txs := make(types.Txs, 0, limit)
	for e := m.store.pool.front; len(txs) < limit; e = e.next {
		txs = append(txs, e.tx)
	}
	return txs
}
