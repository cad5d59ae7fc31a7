package database

import (
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/stretchr/testify/require"
)

func TestABackendThatIsNotBuiltInIsNamed(t *testing.T) {
	require.NoError(t, CheckBackend(dbm.GoLevelDBBackend))
	require.NoError(t, CheckBackend(dbm.PebbleDBBackend))
	require.ErrorContains(t, CheckBackend(dbm.RocksDBBackend), `"rocksdb", which is not built into this program: it has goleveldb, memdb, pebbledb.`)
	require.Error(t, CheckBackend(""))
}

func TestAnotherBackendsFolderIsLeftAlone(t *testing.T) {
	for writer, other := range map[dbm.BackendType]dbm.BackendType{dbm.GoLevelDBBackend: dbm.PebbleDBBackend, dbm.PebbleDBBackend: dbm.GoLevelDBBackend} {
		dir := t.TempDir()
		db, err := Open("state", writer, dir)
		require.NoError(t, err)
		require.NoError(t, db.Set(key(0), []byte{1}))
		require.NoError(t, db.Close())

		_, err = Open("state", other, dir)
		require.ErrorContains(t, err, "but "+string(writer))
		db, err = Open("state", writer, dir)
		require.NoError(t, err)
		require.Len(t, entriesOf(t, db.Iterator, nil, nil), 1)
		require.NoError(t, db.Close())
	}
}
