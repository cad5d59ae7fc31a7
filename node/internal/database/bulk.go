package database

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"sync"

	dbm "github.com/cometbft/cometbft-db"
)

const (
	// bulkBytes is the least length of a value that is worth the sync of a second file.
	bulkBytes    = 32 << 10
	segmentBytes = 64 << 20
	// maxPending is above the parts of the largest block.
	maxPending = 4096
	// countPrefix and a segment's number are the key for how many values the segment still holds.
	countPrefix = "linsbft/bulk/"
)

// WithBulk keeps the large values of the keys with a prefix in files in dir, and only
// references to them in db, which would write each three times or more. A value is on disk
// before its reference is written, and a file is removed with its last value.
// db must keep writes in order. It is closed with the result, and CometBFT can no longer read it.
func WithBulk(db dbm.DB, dir, prefix string) (dbm.DB, error) {
	b := &bulk{
		DB: db, prefix: []byte(prefix), counts: map[uint64]uint64{},
		files: segments{dir: dir, maxBytes: segmentBytes, syncFile: (*os.File).Sync},
	}
	if err := b.open(); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return b, nil
}

type bulk struct {
	dbm.DB
	prefix []byte
	// pending maps keys to the encoded references that readers get before they are written.
	pending sync.Map

	// mu orders writes, and guards the rest.
	mu     sync.Mutex
	files  segments
	counts map[uint64]uint64
	// queued holds the same references in order. They wait so that one sync of the file serves many.
	queued []change
	// failure lasts, since the files and the counts may no longer match the database.
	failure error
}

// change deletes the key if the value is nil.
type change struct{ key, value []byte }

func countKey(segment uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte(countPrefix), segment)
}

// open reads the counts, and removes the files that a crash left without one.
func (b *bulk) open() error {
	records, err := b.DB.Iterator(countKey(0), countKey(math.MaxUint64))
	if err != nil {
		return err
	}
	defer records.Close()
	for ; records.Valid(); records.Next() {
		number, count := records.Key()[len(countPrefix):], records.Value()
		if len(number) != 8 || len(count) != 8 {
			return fmt.Errorf("the record %q of the files in %s is damaged", records.Key(), b.files.dir)
		}
		b.files.last = binary.BigEndian.Uint64(number)
		b.counts[b.files.last] = binary.BigEndian.Uint64(count)
	}
	numbers, err := b.files.list()
	if err := errors.Join(records.Error(), err); err != nil {
		return err
	}
	for _, number := range numbers {
		if b.files.last = max(b.files.last, number); b.counts[number] == 0 {
			err = errors.Join(err, os.Remove(b.files.path(number)))
		}
	}
	return err
}

func (b *bulk) Get(key []byte) ([]byte, error) {
	stored, err := b.stored(key)
	for err == nil {
		value, failure := b.resolve(key, stored)
		if !errors.Is(failure, fs.ErrNotExist) {
			return value, failure
		}
		// The file is lost, unless the value was deleted or replaced meanwhile.
		before := stored
		if stored, err = b.stored(key); err == nil && bytes.Equal(stored, before) {
			err = failure
		}
	}
	return nil, err
}

func (b *bulk) Has(key []byte) (bool, error) {
	stored, err := b.stored(key)
	return stored != nil, err
}

func (b *bulk) stored(key []byte) ([]byte, error) {
	if encoded, waits := b.pending.Load(string(key)); waits {
		return encoded.([]byte), nil
	}
	return b.DB.Get(key)
}

func (b *bulk) resolve(key, stored []byte) ([]byte, error) {
	if at, refers := referenceIn(stored); refers && bytes.HasPrefix(key, b.prefix) {
		return b.files.read(at)
	}
	return stored, nil
}

func (b *bulk) Set(key, value []byte) error     { return b.set(key, value, false) }
func (b *bulk) SetSync(key, value []byte) error { return b.set(key, value, true) }
func (b *bulk) Delete(key []byte) error         { return b.write([]change{{key: key}}, false) }
func (b *bulk) DeleteSync(key []byte) error     { return b.write([]change{{key: key}}, true) }

func (b *bulk) set(key, value []byte, sync bool) error {
	switch {
	case value == nil:
		return errNilValue
	case sync || !b.belongsInFile(change{key, value}):
		return b.write([]change{{key, value}}, sync)
	}
	return b.locked(func() error {
		at, err := b.files.append(value)
		if err != nil {
			return err
		}
		b.pending.Store(string(key), at.encode())
		if b.queued = append(b.queued, change{bytes.Clone(key), at.encode()}); len(b.queued) < maxPending {
			return nil
		}
		return b.flush(false)
	})
}

// belongsInFile also holds for a value that would pass for a reference.
func (b *bulk) belongsInFile(c change) bool {
	_, alike := referenceIn(c.value)
	return bytes.HasPrefix(c.key, b.prefix) && (alike || len(c.value) >= bulkBytes && uint64(len(c.value)) <= math.MaxUint32)
}

func (b *bulk) locked(write func() error) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.failure == nil {
		b.failure = write()
	}
	return b.failure
}

// write applies changes as one, after those that wait.
func (b *bulk) write(changes []change, sync bool) error {
	return b.locked(func() error {
		for _, c := range changes {
			if b.belongsInFile(c) {
				at, err := b.files.append(c.value)
				if err != nil {
					return err
				}
				c.value = at.encode()
			}
			b.queued = append(b.queued, c)
		}
		return b.flush(sync)
	})
}

func (b *bulk) flush(sync bool) error {
	if len(b.queued) == 0 {
		return nil
	}
	touched, err := b.recount()
	if err := errors.Join(err, b.files.sync()); err != nil {
		return err
	}
	var emptied []uint64
	for segment := range touched {
		record := change{key: countKey(segment)}
		if count := b.counts[segment]; count > 0 {
			record.value = binary.BigEndian.AppendUint64(nil, count)
		} else {
			emptied = append(emptied, segment)
		}
		b.queued = append(b.queued, record)
	}
	// No crash may bring back a reference to a file that is gone.
	if err := apply(b.DB, b.queued, sync || len(emptied) > 0); err != nil {
		return err
	}
	b.queued = nil
	b.pending.Clear()
	return b.remove(emptied)
}

// recount brings the counts up to the queued changes, and returns the segments whose counts it changed.
func (b *bulk) recount() (map[uint64]bool, error) {
	touched, latest := map[uint64]bool{}, map[string][]byte{}
	for _, c := range b.queued {
		if !bytes.HasPrefix(c.key, b.prefix) {
			continue
		}
		old, known := latest[string(c.key)]
		if !known && len(b.counts) > 0 {
			var err error
			if old, err = b.DB.Get(c.key); err != nil {
				return nil, err
			}
		}
		if at, refers := referenceIn(old); refers {
			b.counts[at.segment]--
			touched[at.segment] = true
		}
		if at, refers := referenceIn(c.value); refers {
			b.counts[at.segment]++
			touched[at.segment] = true
		}
		latest[string(c.key)] = c.value
	}
	return touched, nil
}

func (b *bulk) remove(emptied []uint64) error {
	for _, segment := range emptied {
		delete(b.counts, segment)
		if segment == b.files.last {
			if err := b.files.close(); err != nil {
				return err
			}
		}
		if err := os.Remove(b.files.path(segment)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (b *bulk) Close() error {
	err := b.write(nil, true)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failure = os.ErrClosed
	return errors.Join(err, b.files.close(), b.DB.Close())
}
