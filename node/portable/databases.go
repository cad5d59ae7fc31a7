package portable

import (
	"fmt"
	"path/filepath"

	dbm "github.com/cometbft/cometbft-db"
	sm "github.com/cometbft/cometbft/state"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/linsbft/linsbft/node/internal/database"
)

const (
	blockDBName = "blockstore"
	stateDBName = "state"
	// smallWriteBuffer suits a database without large values. Its log, which is not compressed, is as long.
	smallWriteBuffer = 1 << 20
)

// bulkPrefixes start the keys of blocks' parts and of their results.
var bulkPrefixes = map[string]string{blockDBName: "P:", stateDBName: resultsPrefix}

// appendMostly suits stores whose every write overlaps all earlier keys. Each compaction
// then rewrites the first level, so that is kept small. CometBFT opens such a store as usual.
var appendMostly = opt.Options{
	CompactionL0Trigger: 8, WriteL0SlowdownTrigger: 32, WriteL0PauseTrigger: 48,
	CompactionTotalSizeMultiplierPerLevel: []float64{1, 1, 100},
	DisableSeeksCompaction:                true, Filter: filter.NewBloomFilter(10),
}

func (n *node) onLevelDB() bool { return dbm.BackendType(n.conf.DBBackend) == dbm.GoLevelDBBackend }

func (n *node) openDB(name string) (dbm.DB, error) {
	// CometBFT never takes a pipelined chain back, so its large values need not be where CometBFT looks.
	options, prefix := appendMostly, bulkPrefixes[name]
	bulk := prefix != "" && n.pipelined() && n.onLevelDB()
	if bulk || prefix == "" {
		options.WriteBuffer = smallWriteBuffer
	}
	db, err := database.OpenTuned(name, dbm.BackendType(n.conf.DBBackend), n.conf.DBDir(), options)
	if err == nil && bulk {
		db, err = database.WithBulk(db, filepath.Join(n.conf.DBDir(), name+".db", "bulk"), prefix)
	}
	if err != nil {
		return nil, fmt.Errorf("opening the %s database: %w", name, err)
	}
	n.onClose(db.Close)
	return db, nil
}

func (n *node) newStateStore() sm.Store {
	discard := n.conf.Storage.DiscardABCIResponses
	states := sm.NewStore(n.underStates, sm.StoreOptions{DiscardABCIResponses: discard})
	if discard {
		return states
	}
	return singleResults{Store: states, db: n.stateDB, pack: n.pipelined(), recycle: n.onLevelDB()}
}
