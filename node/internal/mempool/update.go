package mempool

import (
	"errors"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	mempl "github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/types"
)

// maxStarvation is how long commits may keep new transactions from their check
// before one commit waits, for at most recheck_timeout, to let them through.
const maxStarvation = 3 * time.Second

var errSkippedBlocks = errors.New("the node skipped blocks that may hold this transaction")

// Lock keeps CheckTx away from the application until Unlock, which another
// goroutine may call. It waits for the chunk of checks in progress. The rest of
// a recheck is abandoned, since the coming commit makes it void.
func (m *Mempool) Lock() {
	m.mu.Lock()
	if since := m.checker.starvedSince; !since.IsZero() && time.Since(since) > maxStarvation {
		m.waitAtMost(m.config.RecheckTimeout, func() bool { return m.checker.recheck == nil && !m.hasWaiting() })
		m.checker.starvedSince = time.Time{}
	}
	m.mu.Unlock()

	m.lockers.Add(1)
	m.commit.Lock()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.updating = true
	for m.checker.busy && m.halted == nil {
		m.changed.Wait()
	}
}

// Unlock lets checks go on.
func (m *Mempool) Unlock() {
	m.mu.Lock()
	m.updating = false
	m.lockers.Add(-1)
	m.changed.Broadcast()
	m.mu.Unlock()
	m.commit.Unlock()
	signal(m.work)
}

// hasWaiting reports whether there are new transactions that could be checked.
func (m *Mempool) hasWaiting() bool {
	s := &m.store
	return s.checking.count+s.submitted.count > 0 || s.received.front != nil && m.hasRoomFor(s.received.front.tx)
}

// FlushAppConn reports whether the application may commit. The caller holds
// Lock, which has already waited for every check, so no round trip is needed.
func (m *Mempool) FlushAppConn() error {
	if err := m.app.Error(); err != nil {
		return mempl.ErrFlushAppConn{Err: err}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.checker.busy {
		return mempl.ErrFlushAppConn{Err: m.halted}
	}
	return nil
}

// Update removes a block's transactions and schedules a recheck of the rest,
// which starts at Unlock. The caller holds Lock. It never returns an error.
func (m *Mempool) Update(height int64, txs types.Txs, results []*abci.ExecTxResult, preCheck mempl.PreCheckFunc, postCheck mempl.PostCheckFunc) error {
	m.UpdateKeys(height, keysOf(txs), results, preCheck, postCheck)
	return nil
}

// UpdateKeys is Update for a caller that has the transactions' keys.
func (m *Mempool) UpdateKeys(height int64, keys []types.TxKey, results []*abci.ExecTxResult, preCheck mempl.PreCheckFunc, postCheck mempl.PostCheckFunc) {
	var replies replies
	defer replies.send()
	m.mu.Lock()
	defer m.mu.Unlock()
	if preCheck != nil {
		m.preCheck = preCheck
	}
	if postCheck != nil {
		m.postCheck = postCheck
	}
	if m.checker.recheck != nil && m.checker.starvedSince.IsZero() && m.hasWaiting() {
		m.checker.starvedSince = time.Now()
	}
	m.recordBlock(height, keys, results, &replies)
	if m.config.Recheck {
		m.checker.recheck = m.store.pool.front
	}
	m.updating = false
	m.changed.Broadcast()
	if m.store.pool.count > 0 {
		signal(m.available)
	}
}

// Remember adds an executed block to the cache of committed transactions. At
// start-up, call it for the latest blocks, oldest first and without gaps. After
// a state sync, call it with the snapshot's height and that block's transactions.
func (m *Mempool) Remember(height int64, txs types.Txs) {
	keys := keysOf(txs)
	var replies replies
	defer replies.send()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.recordBlock(height, keys, nil, &replies)
}

func keysOf(txs types.Txs) []types.TxKey {
	keys := make([]types.TxKey, len(txs))
	for i, tx := range txs {
		keys[i] = tx.Key()
	}
	return keys
}

// recordBlock moves a block's transactions, wherever they are, to the committed cache.
func (m *Mempool) recordBlock(height int64, keys []types.TxKey, results []*abci.ExecTxResult, replies *replies) {
	if height > m.height+1 {
		m.dropOlderThan(height-1, replies)
	}
	m.height = max(m.height, height)
	m.committed.beginBlock(height)
	now := time.Now()
	for i, key := range keys {
		failed := i < len(results) && results[i].GetCode() != abci.CodeTypeOK
		m.committed.add(key, failed && !m.config.KeepInvalidTxsInCache)
		e := m.store.find(key)
		if e == nil {
			continue
		}
		if e.list == &m.store.pool || e.list == &m.store.deferred {
			m.gossip.noteCommitted(e, now)
		}
		replies.refuse(e, mempl.ErrTxInCache)
		m.remove(e)
	}
	m.reportSize()
}

// dropOlderThan removes what may be in blocks that this node never saw.
func (m *Mempool) dropOlderThan(height int64, replies *replies) {
	s := &m.store
	for _, l := range []*list{&s.pool, &s.checking, &s.submitted, &s.received, &s.deferred} {
		for e := l.front; e != nil; {
			next := e.next
			// A chain also leaps from 0 to its initial_height, and then skips nothing.
			if e.asOf < height && (m.height > 0 || !e.own) {
				replies.refuse(e, errSkippedBlocks)
				m.remove(e)
			}
			e = next
		}
	}
}
