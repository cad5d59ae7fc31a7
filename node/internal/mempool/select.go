package mempool

import (
	"math/bits"
	"time"

	"github.com/cometbft/cometbft/types"
)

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

func (m *Mempool) selectLocked(maxBytes, maxGas int64, inFlight map[types.TxKey]struct{}) (types.Txs, []types.TxKey) {
	m.awaitUpdate()
	m.flushOutbox(time.Now())
	var (
		txs        types.Txs
		keys       []types.TxKey
		bytes, gas int64
	)
	over := func(used, more, limit int64) bool { return limit >= 0 && more > limit-used }
	for e := m.store.pool.front; e != nil; e = e.next {
		size, wanted := sizeInBlock(e.tx), max(e.gas, 0)
		// One that fits in no block must not hold up those behind it.
		if !m.proposable(e, inFlight) || over(0, size, maxBytes) || over(0, wanted, maxGas) {
			continue
		}
		if over(bytes, size, maxBytes) || over(gas, wanted, maxGas) {
			break
		}
		bytes, gas = bytes+size, gas+wanted
		txs, keys = append(txs, e.tx), append(keys, e.key)
	}
	return txs, keys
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

// HasPending reports whether the pool holds a transaction to propose beyond
// inFlight. It waits for neither the application nor Lock, so between a commit
// and its Update it still counts that block's transactions.
func (m *Mempool) HasPending(inFlight map[types.TxKey]struct{}) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	// The newest are the least likely to be in flight.
	for e := m.store.pool.back; e != nil; e = e.prev {
		if m.proposable(e, inFlight) {
			return true
		}
	}
	return false
}

// Lookup finds transactions by short id: the first eight bytes of the key,
// big-endian. Unknown ones are nil. It also finds those that wait for their
// check or were refused, and waits for neither the application nor Lock. Short
// ids can be made to collide, so the caller must check what it assembles.
func (m *Mempool) Lookup(ids []uint64) (types.Txs, []types.TxKey) {
	txs, keys := make(types.Txs, len(ids)), make([]types.TxKey, len(ids))
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, id := range ids {
		if e := m.store.index[id]; e != nil {
			txs[i], keys[i] = e.tx, e.key
		}
	}
	return txs, keys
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
