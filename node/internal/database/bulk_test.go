package database

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/stretchr/testify/require"
)

func openBulk(t *testing.T, db dbm.DB, dir string) *bulk {
	opened, err := WithBulk(db, dir, "key")
	require.NoError(t, err)
	b := opened.(*bulk)
	b.files.maxBytes = 3 * bulkBytes
	return b
}

func large(fill int) []byte { return bytes.Repeat([]byte{byte(fill)}, bulkBytes+fill) }

func contentOf(t *testing.T, db dbm.DB) map[string]string {
	content := map[string]string{}
	records, err := db.Iterator(key(0), key(9999))
	require.NoError(t, err)
	defer records.Close()
	for ; records.Valid(); records.Next() {
		content[string(records.Key())] = string(records.Value())
	}
	require.NoError(t, records.Error())
	return content
}

// recorder keeps the batches that a database got, and how many of them are synced.
type recorder struct {
	dbm.DB
	batches [][]change
	synced  int
}

type recordedBatch struct {
	listBatch
	to *recorder
}

func (r *recorder) NewBatch() dbm.Batch { return &recordedBatch{to: r} }

func (b *recordedBatch) Write() error {
	b.to.batches = append(b.to.batches, b.changes)
	return apply(b.to.DB, b.changes, false)
}

func (b *recordedBatch) WriteSync() error {
	b.to.synced = len(b.to.batches) + 1
	return b.Write()
}

// A power cut leaves the synced part of each file, and any of the database's states since its last sync.
func TestBulkValuesSurvivePowerCuts(t *testing.T) {
	dir, log, random := t.TempDir(), &recorder{DB: dbm.NewMemDB()}, rand.New(rand.NewPCG(1, 2))
	b, synced := openBulk(t, log, dir), map[string]int64{}
	b.files.syncFile = func(f *os.File) error {
		info, err := f.Stat()
		synced[info.Name()] = info.Size()
		return err
	}
	cut := func(batches int) map[string]string {
		left, db := t.TempDir(), dbm.NewMemDB()
		names, err := os.ReadDir(dir)
		require.NoError(t, err)
		for _, name := range names {
			content, err := os.ReadFile(filepath.Join(dir, name.Name()))
			require.NoError(t, err)
			require.NoError(t, os.WriteFile(filepath.Join(left, name.Name()), content[:synced[name.Name()]], 0o600))
		}
		require.NoError(t, apply(db, slices.Concat(log.batches[:batches]...), false))
		reopened := openBulk(t, db, left)
		kept, err := reopened.files.list()
		require.NoError(t, err)
		require.ElementsMatch(t, slices.Collect(maps.Keys(reopened.counts)), kept)
		return contentOf(t, reopened)
	}

	model := map[string]string{}
	allowed := []map[string]string{{}}
	for step := range 80 {
		k, value := key(random.IntN(6)), [][]byte{nil, {}, large(step), large(step), reference{}.encode()}[random.IntN(5)]
		sync := random.IntN(4) == 0
		if value == nil {
			require.NoError(t, apply(b, []change{{key: k}}, sync))
			delete(model, string(k))
		} else {
			require.NoError(t, b.set(k, value, sync))
			model[string(k)] = string(value)
		}
		got, err := b.Get(k)
		require.NoError(t, err)
		require.Equal(t, value, got)
		if sync {
			allowed = nil
		}
		allowed = append(allowed, maps.Clone(model))
		for _, batches := range []int{log.synced, len(log.batches)} {
			left := cut(batches)
			require.True(t, slices.ContainsFunc(allowed, func(m map[string]string) bool { return maps.Equal(m, left) }), "step %d", step)
		}
	}
	for i := range 6 {
		require.NoError(t, b.Delete(key(i)))
	}
	left, err := b.files.list()
	require.NoError(t, err)
	require.Empty(t, left, "the files go with their values")
}

func TestValuesStoredInlineStayReadable(t *testing.T) {
	db, dir := dbm.NewMemDB(), t.TempDir()
	require.NoError(t, db.Set(key(0), large(0)))
	for run := 1; run <= 2; run++ {
		b := openBulk(t, db, dir)
		require.NoError(t, b.Set(key(run), large(run)))
		require.NoError(t, b.Set([]byte("other"), large(run)))
		require.NoError(t, b.Close())
	}
	b := openBulk(t, db, dir)
	for i, inline := range []int{bulkBytes, referenceBytes, referenceBytes} {
		got, err := b.Get(key(i))
		require.NoError(t, err)
		require.Equal(t, large(i), got)
		got, err = db.Get(key(i))
		require.NoError(t, err)
		require.Len(t, got, inline)
	}
	got, err := db.Get([]byte("other"))
	require.NoError(t, err)
	require.Equal(t, large(2), got)
}

func TestADamagedSegmentIsNamed(t *testing.T) {
	for cause, damage := range map[string]func(path string) error{
		"no such file": os.Remove,
		"is cut short": func(path string) error { return os.Truncate(path, 5) },
		"is damaged":   func(path string) error { return os.WriteFile(path, large(2), 0o600) },
	} {
		b := openBulk(t, dbm.NewMemDB(), t.TempDir())
		require.NoError(t, b.SetSync(key(0), large(1)))
		require.NoError(t, damage(b.files.path(1)))
		_, err := b.Get(key(0))
		require.ErrorContains(t, err, cause)
		require.ErrorContains(t, err, b.files.path(1))
	}
}

func TestNoReferenceFollowsAFailedSync(t *testing.T) {
	db, broken := dbm.NewMemDB(), errors.New("the disk is broken")
	b := openBulk(t, db, t.TempDir())
	b.files.syncFile = func(*os.File) error { return broken }
	require.ErrorIs(t, b.SetSync(key(0), large(1)), broken)
	b.files.syncFile = (*os.File).Sync
	require.ErrorIs(t, b.SetSync(key(1), []byte{1}), broken)
	require.ErrorIs(t, b.Close(), broken)
	require.Empty(t, contentOf(t, db))
}
