package mempool

import (
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/types"
	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// minCommittedTxs is how many committed transactions are remembered whatever
// cache_size says. It sets how far a sender may lag: some seconds at full load.
const minCommittedTxs = 200_000

// fingerprint is half of a key, which halves the cache and is still too long to forge a match.
type fingerprint [16]byte

// commitRecord says when a transaction was last committed.
type commitRecord struct {
	height int64
	// serial is the record's position among all that were ever added.
	serial int
	// retryable marks a transaction that failed and may be submitted again.
	retryable bool
}

// committedCache remembers the transactions of the latest blocks, and knows
// from which height on it remembers all of them.
type committedCache struct {
	records map[fingerprint]commitRecord
	// order is a ring, indexed by serial.
	order    []fingerprint
	capacity int
	added    int
	// Every transaction of the blocks above floor, up to top, is in records.
	floor, top int64
	// A record makes a resubmission a duplicate if it is among the last
	// duplicateWindow, and was added since the last flush.
	duplicateWindow, flushedAt int
}

func newCommittedCache(height int64, cacheSize int) *committedCache {
	return &committedCache{
		records:         map[fingerprint]commitRecord{},
		capacity:        max(cacheSize, minCommittedTxs),
		floor:           height,
		top:             height,
		duplicateWindow: cacheSize,
	}
}

// beginBlock precedes the calls to add for a block.
func (c *committedCache) beginBlock(height int64) {
	if height != c.top+1 {
		c.floor = height - 1
	}
	c.top = height
}

func (c *committedCache) add(key types.TxKey, retryable bool) {
	id := fingerprint(key[:])
	if len(c.order) < c.capacity {
		c.order = append(c.order, id)
	} else {
		slot := &c.order[c.added%c.capacity]
		if oldest := c.records[*slot]; oldest.serial == c.added-c.capacity {
			c.floor = max(c.floor, oldest.height)
			delete(c.records, *slot)
		}
		*slot = id
	}
	c.records[id] = commitRecord{height: c.top, serial: c.added, retryable: retryable}
	c.added++
}

// covers reports whether the cache holds all that was committed above height,
// up to the executed height.
func (c *committedCache) covers(height, executed int64) bool {
	return height >= executed || c.top == executed && height >= c.floor
}

// isDuplicate reports whether a client may not submit a transaction again.
func (c *committedCache) isDuplicate(key types.TxKey) bool {
	record, ok := c.records[fingerprint(key[:])]
	return ok && c.blocks(record)
}

// isStale reports whether a transaction that a peer held at senderHeight has
// been committed since, or is one that a client could not submit again either.
func (c *committedCache) isStale(key types.TxKey, senderHeight int64) bool {
	record, ok := c.records[fingerprint(key[:])]
	return ok && (record.height > senderHeight || c.blocks(record))
}

func (c *committedCache) blocks(record commitRecord) bool {
	return !record.retryable && record.serial >= max(c.flushedAt, c.added-c.duplicateWindow)
}

func (c *committedCache) forgetDuplicates() { c.flushedAt = c.added }

// invalidCache remembers refused transactions. It is nil, and remembers
// nothing, unless keep-invalid-txs-in-cache is set.
type invalidCache struct {
	keys *simplelru.LRU[types.TxKey, struct{}]
}

func newInvalidCache(config *cfg.MempoolConfig) *invalidCache {
	keys, err := simplelru.NewLRU[types.TxKey, struct{}](config.CacheSize, nil)
	// The only error is a size of zero, which turns the cache off.
	if err != nil || !config.KeepInvalidTxsInCache {
		return nil
	}
	return &invalidCache{keys: keys}
}

func (c *invalidCache) add(key types.TxKey) {
	if c != nil {
		c.keys.Add(key, struct{}{})
	}
}

func (c *invalidCache) contains(key types.TxKey) bool { return c != nil && c.keys.Contains(key) }

func (c *invalidCache) clear() {
	if c != nil {
		c.keys.Purge()
	}
}
