package index

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"strconv"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/tmhash"
)

// The kv index is not ordered by height, and by the time that a block is pruned
// its events are gone too. So pruning sweeps all keys, which also finds those
// that CometBFT wrote. A sweep that a crash cuts short is simply done again.
const (
	pruneInterval = time.Second
	// A step ends at either limit.
	stepKeys  = 2048
	stepBytes = 4 << 20
	// A sweep waits for one block to delete per this many kept, which bounds the keys read for each one deleted.
	keptPerPruned = 4
)

// blockEventsPrefix is where CometBFT puts the block index in the same database.
var blockEventsPrefix = []byte("block_events")

// prune follows the block store's base until ctx ends.
func (x *Index) prune(ctx context.Context) error {
	if x.db == nil {
		return nil // only the kv indexer has a database of ours
	}
	swept, err := x.cursor(prunedKey)
	for err == nil && pause(ctx, pruneInterval) {
		base := x.cfg.Blocks.Base()
		if gain := base - max(swept, 1); gain <= 0 || gain < (x.cfg.Blocks.Height()-base)/keptPerPruned {
			continue
		}
		swept, err = base, x.sweep(ctx, base)
	}
	if err != nil {
		return fmt.Errorf("pruning the index: %w", err)
	}
	return nil
}

// pause reports whether the time passed before ctx ended.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// sweep deletes what belongs to heights below retain. It rests as long as it works.
func (x *Index) sweep(ctx context.Context, retain int64) error {
	for from := []byte(nil); ; {
		began := time.Now()
		stale, next, err := x.scan(from, retain)
		if err == nil {
			err = x.remove(stale, retain)
		}
		if err != nil {
			return err
		}
		if from = next; from == nil {
			x.cfg.Logger.Debug("Pruned the index", "below", retain)
			return x.setCursor(prunedKey, retain)
		}
		if !pause(ctx, time.Since(began)) {
			return nil
		}
	}
}

// scan reads one step's keys. next is where to go on, or nil at the end.
func (x *Index) scan(from []byte, retain int64) (stale [][]byte, next []byte, _ error) {
	keys, err := x.db.Iterator(from, nil)
	if err != nil {
		return nil, nil, err
	}
	defer keys.Close()
	for count, size := 0, 0; keys.Valid(); keys.Next() {
		key := keys.Key()
		if count >= stepKeys || size >= stepBytes {
			return stale, bytes.Clone(key), nil
		}
		value := keys.Value()
		if below(key, value, retain) {
			stale = append(stale, bytes.Clone(key))
		}
		count, size = count+1, size+len(key)+len(value)
	}
	return stale, nil, keys.Error()
}

func (x *Index) remove(stale [][]byte, retain int64) error {
	if len(stale) == 0 {
		return nil
	}
	x.writing.Lock()
	defer x.writing.Unlock()
	batch := x.db.NewBatch()
	defer batch.Close()
	for _, key := range stale {
		if len(key) == tmhash.Size { // a later block may have repeated the transaction since the scan
			value, err := x.db.Get(key)
			if err != nil {
				return err
			}
			if !below(key, value, retain) {
				continue
			}
		}
		if err := batch.Delete(key); err != nil {
			return err
		}
	}
	return batch.WriteSync()
}

// below reports whether an entry belongs to a height below retain. One of an unknown kind does not.
func below(key, value []byte, retain int64) bool {
	var tx abci.TxResult
	switch {
	case len(key) == tmhash.Size && tx.Unmarshal(value) == nil && bytes.Equal(tmhash.Sum(tx.Tx), key):
		return tx.Height < retain
	case len(value) == tmhash.Size: // a transaction's event, under name/value/height/index
		before := key[:max(0, bytes.LastIndexByte(key, '/'))]
		height, err := strconv.ParseInt(string(before[bytes.LastIndexByte(before, '/')+1:]), 10, 64)
		return err == nil && height < retain
	case bytes.HasPrefix(key, blockEventsPrefix):
		height, size := binary.Varint(value)
		return size > 0 && size == len(value) && height < retain
	}
	return false
}
