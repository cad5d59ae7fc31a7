// Package database opens key-value stores in which a synced write makes all earlier writes durable.
//
// The chain store, the origin mark and CometBFT's block store all write without
// syncing and count on a later sync. goleveldb alone does not give that: it leaves
// a full log unsynced when it starts the next.
package database

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"

	"github.com/cockroachdb/pebble/vfs"
	dbm "github.com/cometbft/cometbft-db"
	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/storage"
)

// Open opens a database of small records that repeat parts of their neighbours, as the chain store's proofs do.
// Its log is short, and its tables are compressed in pieces long enough to hold the repeats. Its files are as CometBFT's.
func Open(name string, backend dbm.BackendType, dir string) (dbm.DB, error) {
	return OpenTuned(name, backend, dir, opt.Options{WriteBuffer: 512 << 10, BlockSize: 16 << 10, Filter: filter.NewBloomFilter(10)})
}

// OpenTuned is Open with options, which only goleveldb takes.
func OpenTuned(name string, backend dbm.BackendType, dir string, options opt.Options) (dbm.DB, error) {
	path := filepath.Join(dir, name+".db")
	if err := checkWriter(path, backend); err != nil {
		return nil, err
	}
	switch backend {
	case dbm.GoLevelDBBackend:
		return openLevelDB(path, options)
	case dbm.PebbleDBBackend:
		// Pebble does not make its folder's own name durable.
		if err := errors.Join(os.MkdirAll(path, 0o755), syncDir(dir)); err != nil {
			return nil, err
		}
		return openPebble(vfs.Default, path, pebbleSyncLag)
	default:
		return dbm.NewDB(name, backend, dir)
	}
}

func openLevelDB(path string, options opt.Options) (dbm.DB, error) {
	files, err := storage.OpenFile(path, false)
	if err != nil {
		return nil, err
	}
	if err := syncDir(filepath.Dir(path)); err != nil {
		return nil, errors.Join(err, files.Close())
	}
	return openOn(&orderedLogs{Storage: files, syncDir: func() error { return syncDir(path) }}, options)
}

// openOn closes the files when the database closes, or if it fails to open.
func openOn(files storage.Storage, options opt.Options) (dbm.DB, error) {
	// A large batch would skip the log, and recovery then drops a log that was not yet in a table.
	options.DisableLargeBatchTransaction = true
	db, err := leveldb.Open(files, &options)
	if err != nil {
		return nil, errors.Join(err, files.Close())
	}
	return levelDB{adapt(db), files}, nil
}

// adapt puts a database behind CometBFT's adapter, whose constructors only take a path.
func adapt(db *leveldb.DB) *dbm.GoLevelDB {
	adapter := new(dbm.GoLevelDB)
	field := reflect.ValueOf(adapter).Elem().FieldByName("db")
	reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem().Set(reflect.ValueOf(db))
	return adapter
}

type levelDB struct {
	*dbm.GoLevelDB
	files storage.Storage
}

func (db levelDB) Close() error {
	if err := db.GoLevelDB.Close(); errors.Is(err, leveldb.ErrClosed) {
		return err
	} else if err != nil {
		return errors.Join(err, db.files.Close())
	}
	return db.files.Close()
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
