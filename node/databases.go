package node

import (
	"fmt"

	dbm "github.com/cometbft/cometbft-db"
	sm "github.com/cometbft/cometbft/state"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/linsbft/linsbft/node/internal/database"
)

const stateDBName = "state"

// appendMostly suits stores whose every write overlaps all earlier keys. Each
// compaction then rewrites the first level, so that is kept small. It holds a value
// of each table in memory, and a block's results can take megabytes, so it takes few
// tables at a time and pools no buffers. CometBFT opens such a store as usual.
var appendMostly = opt.Options{
	CompactionL0Trigger: 8, WriteL0SlowdownTrigger: 32, WriteL0PauseTrigger: 48,
	CompactionTotalSizeMultiplierPerLevel: []float64{1, 1, 100}, DisableBufferPool: true,
	DisableSeeksCompaction: true, Filter: filter.NewBloomFilter(10),
}

func (n *node) openDB(name string) (dbm.DB, error) {
	options := appendMostly
	if name == stateDBName && n.pipelined() {
		options.Compression = opt.NoCompression // results are most of it, and are packed already
	}
	db, err := database.OpenTuned(name, dbm.BackendType(n.conf.DBBackend), n.conf.DBDir(), options)
	if err != nil {
		return nil, fmt.Errorf("opening the %s database: %w", name, err)
	}
	n.onClose(db.Close)
	return db, nil
}

func (n *node) newStateStore() sm.Store {
	discard := n.conf.Storage.DiscardABCIResponses
	states := sm.NewStore(n.stateDB, sm.StoreOptions{DiscardABCIResponses: discard})
	if discard {
		return states
	}
	return singleResults{Store: states, db: n.stateDB, pack: n.pipelined()}
}
