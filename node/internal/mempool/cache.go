package mempool

import (
	"hash/maphash"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/types"
	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// minCommittedTxs is how many committed transactions are remembered whatever
// cache_size says. It sets how far a sender may lag: some seconds at full load.
const minCommittedTxs = 200_000

// commitRecord says when a transaction was committed.
type commitRecord struct {
	// id is a hash of its key under a secret seed, so a match cannot be forged.
	// By chance, one transaction in 10¹⁴ is taken for committed.
	id     uint64
	height int64
	// retryable marks a transaction that failed and may be submitted again.
	retryable bool
}

// committedCache remembers the transactions of the latest blocks, and knows
// from which height on it remembers all of them.
type committedCache struct {
	seed maphash.Seed
	// serials gives each id's latest position among all that were ever added.
	serials map[uint64]int
	// records is a ring, indexed by serial.
	records  []commitRecord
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
		seed:            maphash.MakeSeed(),
		serials:         map[uint64]int{},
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
	record := commitRecord{id: maphash.Comparable(c.seed, key), height: c.top, retryable: retryable}
	if len(c.records) < c.capacity {
		c.records = append(c.records, record)
	} else {
		oldest := &c.records[c.added%c.capacity]
		if c.serials[oldest.id] == c.added-c.capacity {
			c.floor = max(c.floor, oldest.height)
			delete(c.serials, oldest.id)
		}
		*oldest = record
	}
	c.serials[record.id] = c.added
	c.added++
}

// covers reports whether the cache holds all that was committed above height,
// up to the executed height.
func (c *committedCache) covers(height, executed int64) bool {
	return height >= executed || c.top == executed && height >= c.floor
}

// isDuplicate reports whether a client may not submit a transaction again.
func (c *committedCache) isDuplicate(key types.TxKey) bool {
	serial, ok := c.serials[maphash.Comparable(c.seed, key)]
	return ok && c.blocks(serial)
}

// isStale reports whether a transaction that a peer held at senderHeight has
// been committed since, or is one that a client could not submit again either.
func (c *committedCache) isStale(key types.TxKey, senderHeight int64) bool {
	serial, ok := c.serials[maphash.Comparable(c.seed, key)]
	return ok && (c.records[serial%c.capacity].height > senderHeight || c.blocks(serial))
}

func (c *committedCache) blocks(serial int) bool {
	return !c.records[serial%c.capacity].retryable && serial >= max(c.flushedAt, c.added-c.duplicateWindow)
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
