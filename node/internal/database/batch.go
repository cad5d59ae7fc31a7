package database

import (
	"errors"

	dbm "github.com/cometbft/cometbft-db"
)

var errNilValue = errors.New("value cannot be nil")

func apply(db dbm.DB, changes []change, sync bool) (err error) {
	batch := db.NewBatch()
	defer batch.Close()
	for _, c := range changes {
		if c.value == nil {
			err = batch.Delete(c.key)
		} else {
			err = batch.Set(c.key, c.value)
		}
		if err != nil {
			return err
		}
	}
	if sync {
		return batch.WriteSync()
	}
	return batch.Write()
}

func (b *bulk) NewBatch() dbm.Batch { return &listBatch{write: b.write} }

// listBatch copies nothing: callers of a [dbm.Batch] may not change what they gave it.
type listBatch struct {
	write   func(changes []change, sync bool) error
	changes []change
}

func (b *listBatch) Set(key, value []byte) error {
	if value == nil {
		return errNilValue
	}
	b.changes = append(b.changes, change{key, value})
	return nil
}

func (b *listBatch) Delete(key []byte) error {
	b.changes = append(b.changes, change{key: key})
	return nil
}

func (b *listBatch) Write() error     { return errors.Join(b.write(b.changes, false), b.Close()) }
func (b *listBatch) WriteSync() error { return errors.Join(b.write(b.changes, true), b.Close()) }

func (b *listBatch) Close() error {
	b.changes = nil
	return nil
}

func (b *bulk) Iterator(start, end []byte) (dbm.Iterator, error) {
	return b.iterate(b.DB.Iterator, start, end)
}

func (b *bulk) ReverseIterator(start, end []byte) (dbm.Iterator, error) {
	return b.iterate(b.DB.ReverseIterator, start, end)
}

func (b *bulk) iterate(open func(start, end []byte) (dbm.Iterator, error), start, end []byte) (dbm.Iterator, error) {
	if err := b.write(nil, false); err != nil {
		return nil, err
	}
	stored, err := open(start, end)
	if err != nil {
		return nil, err
	}
	return &bulkIterator{Iterator: stored, db: b}, nil
}

type bulkIterator struct {
	dbm.Iterator
	db  *bulk
	err error
}

func (i *bulkIterator) Value() []byte {
	value, err := i.db.resolve(i.Key(), i.Iterator.Value())
	i.err = errors.Join(i.err, err)
	return value
}

func (i *bulkIterator) Error() error { return errors.Join(i.err, i.Iterator.Error()) }
