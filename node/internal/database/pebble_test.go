package database

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cockroachdb/pebble"
	"github.com/cockroachdb/pebble/vfs"
	dbm "github.com/cometbft/cometbft-db"
	"github.com/stretchr/testify/require"
)

func TestPebbleSyncsCoverEarlierWrites(t *testing.T) {
	for name, c := range map[string]struct {
		finish  func(dbm.DB) error
		durable bool
	}{
		"SetSync":        {func(db dbm.DB) error { return db.SetSync([]byte("other"), []byte{}) }, true},
		"DeleteSync":     {func(db dbm.DB) error { return db.DeleteSync([]byte("absent")) }, true},
		"a batch":        {func(db dbm.DB) error { return apply(db, []change{{key: []byte("absent")}}, true) }, true},
		"an empty batch": {func(db dbm.DB) error { return apply(db, nil, true) }, true},
		"Close":          {dbm.DB.Close, true},
		"no sync":        {func(db dbm.DB) error { return db.Set([]byte("other"), []byte{}) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			const count = 600 // enough for a second log
			disk := vfs.NewStrictMem()
			db, err := openPebble(disk, "", time.Hour)
			require.NoError(t, err)
			for i := range count {
				require.NoError(t, db.Set(key(i), make([]byte, 1000)))
			}
			require.NoError(t, c.finish(db))

			disk.SetIgnoreSyncs(true)
			_ = db.Close()
			disk.ResetToSyncedState()
			disk.SetIgnoreSyncs(false)
			db, err = openPebble(disk, "", time.Hour)
			require.NoError(t, err)
			defer db.Close()
			kept := entriesOf(t, db.Iterator, key(0), key(count))
			require.Equal(t, c.durable, len(kept) == count, "%d are left", len(kept))
		})
	}
}

func TestAKilledProcessKeepsPebblesUnsyncedWrites(t *testing.T) {
	dir := t.TempDir()
	db, err := openPebble(vfs.Default, dir, pebbleSyncLag)
	require.NoError(t, err)
	defer db.Close()
	require.NoError(t, db.Set([]byte("key"), []byte("unsynced")))
	logs, err := filepath.Glob(filepath.Join(dir, "*.log"))
	require.NoError(t, err)
	require.Len(t, logs, 1)
	require.Eventually(t, func() bool {
		written, err := os.ReadFile(logs[0])
		return err == nil && bytes.Contains(written, []byte("unsynced"))
	}, time.Minute, 10*time.Millisecond)
}

func entriesOf(t *testing.T, open func(start, end []byte) (dbm.Iterator, error), start, end []byte) (all []string) {
	entries, err := open(start, end)
	require.NoError(t, err)
	for ; entries.Valid(); entries.Next() {
		all = append(all, string(entries.Key())+"="+string(entries.Value()))
	}
	require.NoError(t, entries.Error())
	require.NoError(t, entries.Close())
	return all
}

func TestPebbleAnswersAsGoLevelDBDoes(t *testing.T) {
	var both [2]dbm.DB
	for i, backend := range []dbm.BackendType{dbm.GoLevelDBBackend, dbm.PebbleDBBackend} {
		db, err := Open("state", backend, t.TempDir())
		require.NoError(t, err)
		defer db.Close()
		both[i] = db
		require.NoError(t, db.Compact(nil, nil))
		require.Error(t, db.Set(nil, []byte{1}))
		require.Error(t, db.Set(key(0), nil))
		_, err = db.Iterator([]byte{}, nil)
		require.Error(t, err)
	}
	random := rand.New(rand.NewPCG(1, 2))
	anyKey := func() []byte { return key(random.IntN(20)) }
	anyValue := func() []byte { return [][]byte{nil, {}, anyKey()}[random.IntN(3)] }
	anyBound := func() []byte { return [][]byte{nil, anyKey(), anyKey()}[random.IntN(3)] }
	for round := range 300 {
		changes := []change{{anyKey(), anyValue()}, {anyKey(), anyValue()}}
		asked, start, end := anyKey(), anyBound(), anyBound()
		var answers [2][]any
		for i, db := range both {
			require.NoError(t, apply(db, changes, false))
			if round%100 == 50 && db == both[1] {
				require.NoError(t, db.Compact(nil, nil))
			}
			value, err := db.Get(asked)
			require.NoError(t, err)
			found, err := db.Has(asked)
			require.NoError(t, err)
			answers[i] = []any{value, found, entriesOf(t, db.Iterator, start, end), entriesOf(t, db.ReverseIterator, start, end)}
		}
		require.Equal(t, answers[0], answers[1], "round %d", round)
	}
}

func TestAClosedPebbleAnswersWithErrors(t *testing.T) {
	db, err := Open("state", dbm.PebbleDBBackend, t.TempDir())
	require.NoError(t, err)
	require.NoError(t, apply(db, []change{{key(0), []byte{1}}, {key(1), []byte{2}}}, false))
	entries, err := db.Iterator(nil, nil)
	require.NoError(t, err)
	require.NoError(t, db.Close())

	require.Equal(t, []byte{1}, entries.Value())
	entries.Next()
	require.False(t, entries.Valid())
	require.ErrorIs(t, entries.Error(), pebble.ErrClosed)
	require.NoError(t, entries.Close())
	_, err = db.Get(key(0))
	require.ErrorIs(t, err, pebble.ErrClosed)
	require.ErrorIs(t, db.SetSync(key(0), []byte{}), pebble.ErrClosed)
	require.ErrorIs(t, db.Close(), pebble.ErrClosed)
}
