// Package index feeds CometBFT's indexers and event bus from executed blocks.
package index

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	dbm "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/state/indexer"
	"github.com/cometbft/cometbft/state/indexer/block"
	"github.com/cometbft/cometbft/state/txindex"
	"github.com/cometbft/cometbft/types"
	"golang.org/x/sync/errgroup"

	"github.com/linsbft/linsbft/node/internal/database"
)

// queueLength is how many blocks indexing may lag before execution waits for it.
const queueLength = 32

// Each of these keys of the state database holds a format version and a height.
const (
	// indexedKey is for the last indexed height.
	indexedKey = "linsbft/indexed"
	// prunedKey is for the height below which the index was last pruned.
	prunedKey     = "linsbft/index-pruned"
	cursorVersion = 1
)

// Config is what an Index works with.
type Config struct {
	Node    *cfg.Config
	ChainID string
	Blocks  sm.BlockStore
	States  sm.Store
	StateDB dbm.DB
	Bus     *types.EventBus
	Logger  log.Logger
}

// Index indexes blocks beside execution, and then publishes their events, so
// that a client who is told of a transaction can look it up. As CometBFT's
// executor publishes a block's result first, that is the only event it takes.
type Index struct {
	types.NopEventBus
	Txs    txindex.TxIndexer
	Blocks indexer.BlockIndexer
	// Enabled is false for the null indexer.
	Enabled bool

	cfg     Config
	db      dbm.DB
	queue   chan types.EventDataNewBlock
	stopped chan struct{}
	events  *publisher
	// writing keeps pruning from deleting a transaction that has just been indexed again.
	writing sync.Mutex
}

// Open opens the configured indexer, and indexes what a crash left out.
func Open(config Config) (*Index, error) {
	x := &Index{cfg: config, queue: make(chan types.EventDataNewBlock, queueLength), stopped: make(chan struct{})}
	x.events = newPublisher(config.Bus, config.Logger)
	open := func(ctx *cfg.DBContext) (db dbm.DB, err error) {
		if backend := dbm.BackendType(ctx.Config.DBBackend); backend == dbm.PebbleDBBackend {
			x.db, err = database.Open(ctx.ID, backend, ctx.Config.DBDir()) // CometBFT has it only behind a build tag
		} else {
			x.db, err = cfg.DefaultDBProvider(ctx)
		}
		return x.db, err
	}
	txs, blocks, disabled, err := block.IndexerFromConfigWithDisabledIndexers(config.Node, open, config.ChainID)
	if err != nil {
		return nil, fmt.Errorf("opening the indexer: %w", err)
	}
	txs.SetLogger(config.Logger)
	blocks.SetLogger(config.Logger)
	x.Txs, x.Blocks, x.Enabled = txs, blocks, !disabled
	if x.db != nil {
		x.Txs, x.Blocks = retainedTxs{txs, config.Blocks}, retainedBlocks{blocks, config.Blocks}
	}
	if err := x.recover(); err != nil {
		return nil, errors.Join(err, x.Close())
	}
	return x, nil
}

// cursor returns the height under a key, or -1 if there is none.
func (x *Index) cursor(key string) (int64, error) {
	value, err := x.cfg.StateDB.Get([]byte(key))
	switch {
	case err != nil || len(value) == 0:
		return -1, err
	case value[0] != cursorVersion:
		return 0, fmt.Errorf("%s in the state database has format version %d; this build reads %d", key, value[0], cursorVersion)
	case len(value) != 9 || value[1] >= 0x80:
		return 0, fmt.Errorf("%s in the state database is damaged", key)
	}
	return int64(binary.BigEndian.Uint64(value[1:])), nil
}

func (x *Index) setCursor(key string, height int64) error {
	return x.cfg.StateDB.Set([]byte(key), binary.BigEndian.AppendUint64([]byte{cursorVersion}, uint64(height)))
}

func (x *Index) recover() error {
	if !x.Enabled {
		return nil
	}
	indexed, err := x.cursor(indexedKey)
	if err != nil {
		return err
	}
	last := x.cfg.Blocks.Height()
	if indexed < 0 {
		return x.setCursor(indexedKey, last) // so that a crash before the first block is indexed leaves a trace
	}
	// The gap is never longer than the queue. A longer one is CometBFT's doing, or the operator's choice.
	for height := min(max(indexed, last-2*queueLength), last) + 1; height <= last; height++ {
		if err := x.reindex(height); err != nil {
			return err
		}
	}
	return nil
}

// Rebuild indexes a stored block again.
func (x *Index) Rebuild(height int64) error {
	if _, err := x.cfg.States.LoadFinalizeBlockResponse(height); err != nil {
		return err
	}
	return x.reindex(height)
}

func (x *Index) reindex(height int64) error {
	stored := x.cfg.Blocks.LoadBlock(height)
	if stored == nil {
		return nil // pruned
	}
	// The last result is kept even if the others are discarded.
	result, err := x.cfg.States.LoadLastFinalizeBlockResponse(height)
	if err != nil {
		result, err = x.cfg.States.LoadFinalizeBlockResponse(height)
	}
	if err == nil && len(result.TxResults) == len(stored.Txs) {
		return x.index(types.EventDataNewBlock{Block: stored, ResultFinalizeBlock: *result})
	}
	if height < x.cfg.Blocks.Height() { // the last block is still to be executed
		x.cfg.Logger.Error("A crash left a block out of the index, and its results are not stored", "height", height)
	}
	return nil
}

// PublishEventNewBlock queues an executed block.
func (x *Index) PublishEventNewBlock(event types.EventDataNewBlock) error {
	select {
	case x.queue <- event:
	case <-x.stopped:
	}
	return nil
}

// WantTxs has the events of transactions published until release is called.
// They cost much, and most clients listen only for blocks.
func (x *Index) WantTxs() (release func()) {
	x.events.txsWanted.Add(1)
	return func() { x.events.txsWanted.Add(-1) }
}

// Run indexes, publishes and prunes until ctx ends and the queue is empty.
func (x *Index) Run(ctx context.Context) error {
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return x.drain(running) })
	group.Go(func() error { return x.prune(running) })
	group.Go(func() error {
		x.events.run(running)
		return nil
	})
	return group.Wait()
}

func (x *Index) drain(ctx context.Context) error {
	defer close(x.stopped)
	for {
		select {
		case event := <-x.queue:
			if err := x.index(event); err != nil {
				return fmt.Errorf("indexing block %d: %w", event.Block.Height, err)
			}
			x.events.offer(event)
		case <-ctx.Done():
			if len(x.queue) == 0 {
				return nil
			}
		}
	}
}

func blockEvents(event types.EventDataNewBlock) types.EventDataNewBlockEvents {
	return types.EventDataNewBlockEvents{
		Height: event.Block.Height, Events: event.ResultFinalizeBlock.Events, NumTxs: int64(len(event.Block.Txs)),
	}
}

func txResult(event types.EventDataNewBlock, i int) *abci.TxResult {
	return &abci.TxResult{
		Height: event.Block.Height, Index: uint32(i), Tx: event.Block.Txs[i], Result: *event.ResultFinalizeBlock.TxResults[i],
	}
}

func (x *Index) index(event types.EventDataNewBlock) error {
	if !x.Enabled {
		return nil
	}
	x.writing.Lock()
	defer x.writing.Unlock()
	// The application has had its say on this block, so an event that cannot be indexed must not stop the chain.
	if err := x.Blocks.Index(blockEvents(event)); err != nil {
		x.cfg.Logger.Error("Failed to index a block's events", "height", event.Block.Height, "err", err)
	}
	if count := len(event.Block.Txs); count > 0 {
		batch := txindex.NewBatch(int64(count))
		for i := range count {
			batch.Ops[i] = txResult(event, i)
		}
		if err := x.Txs.AddBatch(batch); err != nil {
			x.cfg.Logger.Error("Failed to index a block's transactions", "height", event.Block.Height, "err", err)
		}
	}
	return x.setCursor(indexedKey, event.Block.Height)
}

// Close closes the index's database.
func (x *Index) Close() error {
	if x.db == nil {
		return nil
	}
	return x.db.Close()
}
