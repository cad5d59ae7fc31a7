package database

import (
	"bytes"
	"errors"

	"github.com/cockroachdb/pebble"
	dbm "github.com/cometbft/cometbft-db"
)

// pebbleIterator holds a copy of its entry, since the database may close at any moment.
type pebbleIterator struct {
	owner      *pebbleDB
	source     *pebble.Iterator
	step       func(*pebble.Iterator) bool
	start, end []byte
	// key is nil past the last entry.
	key, value []byte
	err        error
}

func (p *pebbleDB) Iterator(start, end []byte) (dbm.Iterator, error) {
	return p.iterate(start, end, (*pebble.Iterator).First, (*pebble.Iterator).Next)
}

func (p *pebbleDB) ReverseIterator(start, end []byte) (dbm.Iterator, error) {
	return p.iterate(start, end, (*pebble.Iterator).Last, (*pebble.Iterator).Prev)
}

func (p *pebbleDB) iterate(start, end []byte, first, step func(*pebble.Iterator) bool) (dbm.Iterator, error) {
	if start != nil && len(start) == 0 || end != nil && len(end) == 0 {
		return nil, errEmptyKey
	}
	bounds := &pebble.IterOptions{LowerBound: start, UpperBound: end}
	if end != nil && bytes.Compare(start, end) > 0 { // a search can ask for this, and pebble leaves it undefined
		bounds.LowerBound = end
	}
	i := &pebbleIterator{owner: p, step: step, start: start, end: end}
	err := p.use(func(db *pebble.DB) (err error) {
		if i.source, err = db.NewIter(bounds); err == nil {
			p.iterators.Store(i, nil)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	i.move(first)
	return i, nil
}

func (i *pebbleIterator) move(step func(*pebble.Iterator) bool) {
	i.key, i.value = nil, nil
	i.err = i.owner.use(func(*pebble.DB) error {
		if !step(i.source) {
			return i.source.Error()
		}
		value, err := i.source.ValueAndErr()
		if err == nil {
			i.key, i.value = own(i.source.Key()), own(value)
		}
		return err
	})
}

func (i *pebbleIterator) Domain() (start, end []byte) { return i.start, i.end }
func (i *pebbleIterator) Valid() bool                 { return i.key != nil }
func (i *pebbleIterator) Key() []byte                 { return i.key }
func (i *pebbleIterator) Value() []byte               { return i.value }
func (i *pebbleIterator) Error() error                { return i.err }

func (i *pebbleIterator) Next() {
	if i.Valid() {
		i.move(i.step)
	}
}

func (i *pebbleIterator) Close() error {
	i.key, i.value = nil, nil
	err := i.owner.use(func(*pebble.DB) error {
		if _, open := i.owner.iterators.LoadAndDelete(i); !open {
			return nil
		}
		return i.source.Close()
	})
	if errors.Is(err, pebble.ErrClosed) {
		return nil // it was closed with the database
	}
	return err
}
