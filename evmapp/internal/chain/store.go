package chain

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethdb"
	"github.com/ethereum/go-ethereum/ethdb/pebble"
	"github.com/ethereum/go-ethereum/triedb"

	"github.com/linsbft/linsbft/evmapp/internal/durable"
)

const (
	instanceName   = "chain"
	storeVersion   = 1
	stagingCacheMB = 16
	stagingHandles = 64
)

// heightKey holds the store's version and the last committed ABCI height.
var heightKey = []byte("LinSBFTHeight")

// databasePath is where go-ethereum looks for its database.
func databasePath(dir string) string { return filepath.Join(dir, instanceName, "chaindata") }

// Exists tells whether dir holds a chain.
func Exists(dir string) (bool, error) {
	_, err := os.Stat(databasePath(dir))
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

func stagingPath(dir string) string { return filepath.Join(dir, "staging") }

func writeHeight(db ethdb.KeyValueWriter, height uint64) error {
	return db.Put(heightKey, binary.BigEndian.AppendUint64([]byte{storeVersion}, height))
}

func readHeight(db ethdb.KeyValueReader) (uint64, error) {
	record, err := db.Get(heightKey)
	if err != nil {
		return 0, fmt.Errorf("reading the committed height: %w", err)
	}
	if len(record) != 1+8 || record[0] != storeVersion {
		return 0, fmt.Errorf("database is not in format version %d", storeVersion)
	}
	return binary.BigEndian.Uint64(record[1:]), nil
}

// WriteHead stores a block and marks it as the head of the chain.
func WriteHead(db ethdb.KeyValueWriter, block *types.Block, receipts types.Receipts) {
	hash, number := block.Hash(), block.NumberU64()
	rawdb.WriteBlock(db, block)
	rawdb.WriteReceipts(db, hash, number, receipts)
	rawdb.WriteCanonicalHash(db, hash, number)
	rawdb.WriteHeadHeaderHash(db, hash)
	rawdb.WriteHeadFastBlockHash(db, hash)
	rawdb.WriteHeadBlockHash(db, hash)
}

// Staging is a database under construction. It becomes the chain in one
// rename, so a crash during genesis or state sync leaves no chain at all.
type Staging struct {
	ethdb.Database
	dir string
}

// NewStaging starts an empty database, replacing any unfinished one.
func NewStaging(dir string) (*Staging, error) {
	path := stagingPath(dir)
	if err := os.RemoveAll(path); err != nil {
		return nil, err
	}
	store, err := pebble.New(path, stagingCacheMB, stagingHandles, "", false)
	if err != nil {
		return nil, err
	}
	db, err := rawdb.Open(store, rawdb.OpenOptions{Ancient: filepath.Join(path, "ancient")})
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return &Staging{Database: db, dir: dir}, nil
}

// Install closes the database and makes it the chain, committed at height.
func (s *Staging) Install(height uint64) error {
	if err := errors.Join(writeHeight(s, height), s.SyncAncient(), s.SyncKeyValue(), s.Close()); err != nil {
		return err
	}
	if err := durable.MkdirAll(filepath.Dir(databasePath(s.dir))); err != nil {
		return err
	}
	return durable.Rename(stagingPath(s.dir), databasePath(s.dir))
}

// Discard closes the database and deletes it.
func (s *Staging) Discard() error {
	return errors.Join(s.Close(), os.RemoveAll(stagingPath(s.dir)))
}

// Create makes a new chain in dir.
func Create(dir string, genesis *core.Genesis) error {
	staging, err := NewStaging(dir)
	if err != nil {
		return err
	}
	tries := triedb.NewDatabase(staging, triedb.HashDefaults)
	_, err = genesis.Commit(staging, tries, nil)
	if err = errors.Join(err, tries.Close()); err != nil {
		return errors.Join(err, staging.Discard())
	}
	// Without this mark, asking for a receipt fails until the indexer has run.
	rawdb.WriteTxIndexTail(staging, 0)
	return staging.Install(0)
}
