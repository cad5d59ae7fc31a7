package node

import (
	"fmt"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	sm "github.com/cometbft/cometbft/state"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"
)

// appendMostly suits stores whose every write overlaps all earlier keys. Each
// compaction then rewrites a whole level, so it should take in more at a time.
// The filter keeps reads quick meanwhile. CometBFT opens such a store as usual.
var appendMostly = &opt.Options{
	CompactionL0Trigger: 16, WriteL0SlowdownTrigger: 32, WriteL0PauseTrigger: 48,
	DisableSeeksCompaction: true, DisableBufferPool: true, Filter: filter.NewBloomFilter(10),
}

func (n *node) openDB(name string) (db dbm.DB, err error) {
	if dbm.BackendType(n.conf.DBBackend) == dbm.GoLevelDBBackend {
		db, err = dbm.NewGoLevelDBWithOpts(name, n.conf.DBDir(), appendMostly)
	} else {
		db, err = cfg.DefaultDBProvider(&cfg.DBContext{ID: name, Config: n.conf})
	}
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
