package database

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble"
	"github.com/cockroachdb/pebble/vfs"
	dbm "github.com/cometbft/cometbft-db"
)

var errEmptyKey = errors.New("key cannot be empty")

// pebbleDB is the store that CometBFT calls pebbledb. CometBFT's own adapter needs a build tag, and drops
// the error of DeleteSync, on which the block store's sync rests. Pebble syncs each log before it begins the next.
type pebbleDB struct {
	// mu keeps Close apart from every use. Pebble panics once it is closed, and peers' requests can come that late.
	mu sync.RWMutex
	// db is nil once it is closed.
	db *pebble.DB
	// iterators has each open *pebbleIterator as a key.
	iterators sync.Map
	// syncLag is how long an unsynced write waits for its sync, and owing says that one is waiting.
	syncLag time.Duration
	owing   atomic.Bool
}

// pebbleSyncLag bounds what a killed process loses. goleveldb hands each write to the kernel, but pebble keeps it until the next
// sync. A node that is killed while it waits at an upgrade would lose its last state, and CometBFT cannot derive that again.
const pebbleSyncLag = 50 * time.Millisecond

// openPebble leaves the format version as it finds it, so that CometBFT can still open the files.
func openPebble(files vfs.FS, path string, syncLag time.Duration) (dbm.DB, error) {
	db, err := pebble.Open(path, &pebble.Options{FS: files})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &pebbleDB{db: db, syncLag: syncLag}, nil
}

func (p *pebbleDB) use(work func(*pebble.DB) error) error {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if p.db == nil {
		return pebble.ErrClosed
	}
	return work(p.db)
}

func (p *pebbleDB) Get(key []byte) (value []byte, err error) {
	if len(key) == 0 {
		return nil, errEmptyKey
	}
	err = p.use(func(db *pebble.DB) error {
		lent, loan, err := db.Get(key)
		if err != nil {
			return err
		}
		value = own(lent)
		return loan.Close()
	})
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

// own copies what pebble lends. The copy is never nil, which would mean a missing key.
func own(lent []byte) []byte { return append([]byte{}, lent...) }

func (p *pebbleDB) Has(key []byte) (bool, error) {
	value, err := p.Get(key)
	return value != nil, err
}

func (p *pebbleDB) Set(key, value []byte) error     { return p.set(key, value, false) }
func (p *pebbleDB) SetSync(key, value []byte) error { return p.set(key, value, true) }
func (p *pebbleDB) Delete(key []byte) error         { return p.write([]change{{key: key}}, false) }
func (p *pebbleDB) DeleteSync(key []byte) error     { return p.write([]change{{key: key}}, true) }
func (p *pebbleDB) NewBatch() dbm.Batch             { return &listBatch{write: p.write} }

func (p *pebbleDB) set(key, value []byte, sync bool) error {
	if value == nil {
		return errNilValue
	}
	return p.write([]change{{key, value}}, sync)
}

// write applies changes as one.
func (p *pebbleDB) write(changes []change, sync bool) error {
	if !sync {
		defer p.syncSoon()
	}
	return p.use(func(db *pebble.DB) (err error) {
		batch := db.NewBatch()
		defer batch.Close()
		for _, c := range changes {
			switch {
			case len(c.key) == 0:
				err = errEmptyKey
			case c.value == nil:
				err = batch.Delete(c.key, nil)
			default:
				err = batch.Set(c.key, c.value, nil)
			}
			if err != nil {
				return err
			}
		}
		// Pebble would not sync for an empty batch.
		if sync && batch.Empty() {
			return db.LogData(nil, pebble.Sync)
		}
		return batch.Commit(&pebble.WriteOptions{Sync: sync})
	})
}

func (p *pebbleDB) syncSoon() {
	if !p.owing.Swap(true) {
		time.AfterFunc(p.syncLag, func() {
			p.owing.Store(false)
			_ = p.write(nil, true) // it is closed, or the next write reports the disk's failure
		})
	}
}

func (p *pebbleDB) Compact(start, end []byte) error {
	if end == nil { // pebble takes no open range
		last, err := p.ReverseIterator(start, nil)
		if err != nil {
			return err
		}
		if last.Valid() {
			end = append(own(last.Key()), 0)
		}
		if err := errors.Join(last.Error(), last.Close()); err != nil || end == nil {
			return err
		}
	}
	return p.use(func(db *pebble.DB) error { return db.Compact(start, end, true) })
}

func (p *pebbleDB) Print() error {
	entries, err := p.Iterator(nil, nil)
	if err != nil {
		return err
	}
	for ; entries.Valid(); entries.Next() {
		fmt.Printf("%X: %X\n", entries.Key(), entries.Value())
	}
	return errors.Join(entries.Error(), entries.Close())
}

// Stats is empty once the database is closed.
func (p *pebbleDB) Stats() map[string]string {
	stats := map[string]string{}
	_ = p.use(func(db *pebble.DB) error {
		stats["pebble.metrics"] = db.Metrics().String()
		return nil
	})
	return stats
}

// Close syncs the log, and ends the iterators that are still open.
func (p *pebbleDB) Close() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.db == nil {
		return pebble.ErrClosed
	}
	for open := range p.iterators.Range {
		err = errors.Join(err, open.(*pebbleIterator).source.Close())
	}
	err = errors.Join(err, p.db.Close())
	p.db = nil
	return err
}
