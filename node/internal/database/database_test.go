package database

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/stretchr/testify/require"
	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/storage"
)

const logBytes = 16 << 10

var small = opt.Options{WriteBuffer: logBytes}

func key(i int) []byte { return fmt.Appendf(nil, "key%04d", i) }

func open(t *testing.T, d *disk, ours bool) (db dbm.DB) {
	if ours {
		var err error
		db, err = openOn(&orderedLogs{Storage: d, syncDir: d.syncDir}, small)
		require.NoError(t, err)
	} else {
		plain, err := leveldb.Open(d, &small)
		require.NoError(t, err)
		db = adapt(plain)
	}
	t.Cleanup(func() {
		d.freeTables()
		_ = db.Close()
	})
	return db
}

// fillLog writes without syncing until the second log has begun, and returns how many keys it wrote.
func fillLog(t *testing.T, d *disk, db dbm.DB) (written int) {
	for ; d.logs() < 2; written++ {
		require.NoError(t, db.Set(key(written), make([]byte, 1000)))
	}
	return written
}

func missing(t *testing.T, files storage.Storage, from, end int) (count int) {
	db, err := leveldb.Open(files, nil)
	require.NoError(t, err)
	defer db.Close()
	for i := from; i < end; i++ {
		found, err := db.Has(key(i), nil)
		require.NoError(t, err)
		if !found {
			count++
		}
	}
	return count
}

// Each case also runs on plain goleveldb, to show that the disk does forget.
func TestPowerCuts(t *testing.T) {
	for name, lost := range map[string]func(*testing.T, *disk, dbm.DB) int{
		"a synced write covers the log before": func(t *testing.T, d *disk, db dbm.DB) int {
			written := fillLog(t, d, db)
			require.NoError(t, db.SetSync(key(written), []byte{1}))
			return missing(t, d.cut(t, false), 0, written+1)
		},
		"a write that survives unsynced leaves no gap before it": func(t *testing.T, d *disk, db dbm.DB) int {
			written := fillLog(t, d, db)
			return missing(t, d.cut(t, true), 0, written)
		},
		"a large batch does not hide the log before": func(t *testing.T, d *disk, db dbm.DB) int {
			require.NoError(t, db.SetSync(key(0), make([]byte, logBytes)))
			batch := db.NewBatch()
			require.NoError(t, batch.Set(key(1), make([]byte, 2*logBytes)))
			var writer sync.WaitGroup
			writer.Go(func() { _ = batch.WriteSync() }) // it may wait for the table, even once it is durable
			defer writer.Wait()
			defer d.freeTables()
			for missing(t, d.cut(t, false), 1, 2) > 0 {
				runtime.Gosched()
			}
			return missing(t, d.cut(t, false), 0, 2)
		},
		"closing covers everything": func(t *testing.T, d *disk, db dbm.DB) int {
			require.NoError(t, db.Set(key(0), []byte{1}))
			require.NoError(t, db.Close())
			return missing(t, d.cut(t, false), 0, 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			ours, plain := newDisk(), newDisk()
			require.Zero(t, lost(t, ours, open(t, ours, true)))
			require.Positive(t, lost(t, plain, open(t, plain, false)))
		})
	}
}

func TestAFailedSyncIsNeverForgotten(t *testing.T) {
	d, broken := newDisk(), errors.New("the disk is broken")
	db := open(t, d, true)
	require.NoError(t, db.Set(key(0), []byte{1}))
	d.failSyncs(broken)
	require.ErrorIs(t, db.Set(key(1), make([]byte, logBytes)), broken)
	d.failSyncs(nil)
	require.ErrorIs(t, db.SetSync(key(2), []byte{1}), broken)
	require.ErrorIs(t, db.Close(), broken)
}

func TestCometBFTOpensTheSameFiles(t *testing.T) {
	dir := t.TempDir()
	for i, open := range []func(string, dbm.BackendType, string) (dbm.DB, error){dbm.NewDB, Open, dbm.NewDB, Open} {
		db, err := open("blockstore", dbm.GoLevelDBBackend, dir)
		require.NoError(t, err)
		_, err = Open("blockstore", dbm.GoLevelDBBackend, dir)
		require.Error(t, err, "the lock")
		for earlier := range i {
			value, err := db.Get(key(earlier))
			require.NoError(t, err)
			require.Equal(t, []byte{byte(earlier)}, value)
		}
		require.NoError(t, db.Set(key(i), []byte{byte(i)}))
		require.NoError(t, db.Close())
	}
}
