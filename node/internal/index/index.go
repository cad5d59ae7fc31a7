// Package index feeds CometBFT's indexers and event bus from executed blocks.
package index

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	dbm "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/state/indexer"
	"github.com/cometbft/cometbft/state/indexer/block"
	"github.com/cometbft/cometbft/state/txindex"
	"github.com/cometbft/cometbft/types"
)

// queueLength is how many blocks indexing may lag before execution waits for it.
const queueLength = 32

// cursorKey, in the state database, holds the last indexed height after a format version.
var cursorKey = []byte("linsbft/indexed")

const cursorVersion = 1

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
}

// Open opens the configured indexer, and indexes what a crash left out.
func Open(config Config) (*Index, error) {
	x := &Index{cfg: config, queue: make(chan types.EventDataNewBlock, queueLength), stopped: make(chan struct{})}
	open := func(ctx *cfg.DBContext) (db dbm.DB, err error) {
		x.db, err = cfg.DefaultDBProvider(ctx)
		return x.db, err
	}
	txs, blocks, disabled, err := block.IndexerFromConfigWithDisabledIndexers(config.Node, open, config.ChainID)
	if err != nil {
		return nil, fmt.Errorf("opening the indexer: %w", err)
	}
	txs.SetLogger(config.Logger)
	blocks.SetLogger(config.Logger)
	x.Txs, x.Blocks, x.Enabled = txs, blocks, !disabled
	if err := x.recover(); err != nil {
		return nil, errors.Join(err, x.Close())
	}
	return x, nil
}

func (x *Index) recover() error {
	cursor, err := x.cfg.StateDB.Get(cursorKey)
	if err != nil || !x.Enabled || len(cursor) != 9 || cursor[0] != cursorVersion {
		return err
	}
	// The gap is never longer than the queue. A longer one is CometBFT's doing, or the operator's choice.
	last := x.cfg.Blocks.Height()
	for height := max(int64(binary.BigEndian.Uint64(cursor[1:]))+1, last-2*queueLength); height <= last; height++ {
		stored := x.cfg.Blocks.LoadBlock(height)
		result, err := x.cfg.States.LoadFinalizeBlockResponse(height)
		if stored == nil || err != nil {
			continue // pruned, discarded, or still to be executed
		}
		if err := x.index(types.EventDataNewBlock{Block: stored, ResultFinalizeBlock: *result}); err != nil {
			return err
		}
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

// Run works through the queue until ctx ends and the queue is empty.
func (x *Index) Run(ctx context.Context) error {
	defer close(x.stopped)
	for {
		select {
		case event := <-x.queue:
			if err := x.index(event); err != nil {
				return fmt.Errorf("indexing block %d: %w", event.Block.Height, err)
			}
			x.publish(event)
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
	return x.cfg.StateDB.Set(cursorKey, binary.BigEndian.AppendUint64([]byte{cursorVersion}, uint64(event.Block.Height)))
}

// publish sends the events that CometBFT does, in its order.
func (x *Index) publish(event types.EventDataNewBlock) {
	bus, b := x.cfg.Bus, event.Block
	if bus.NumClients() == 0 {
		return
	}
	err := errors.Join(
		bus.PublishEventNewBlock(event),
		bus.PublishEventNewBlockHeader(types.EventDataNewBlockHeader{Header: b.Header}),
		bus.PublishEventNewBlockEvents(blockEvents(event)),
	)
	for _, ev := range b.Evidence.Evidence {
		err = errors.Join(err, bus.PublishEventNewEvidence(types.EventDataNewEvidence{Evidence: ev, Height: b.Height}))
	}
	for i := range b.Txs {
		err = errors.Join(err, bus.PublishEventTx(types.EventDataTx{TxResult: *txResult(event, i)}))
	}
	if updates, _ := types.PB2TM.ValidatorUpdates(event.ResultFinalizeBlock.ValidatorUpdates); len(updates) > 0 {
		err = errors.Join(err, bus.PublishEventValidatorSetUpdates(types.EventDataValidatorSetUpdates{ValidatorUpdates: updates}))
	}
	if err != nil {
		x.cfg.Logger.Error("Failed to publish events", "height", b.Height, "err", err)
	}
}

// Close closes the index's database.
func (x *Index) Close() error {
	if x.db == nil {
		return nil
	}
	return x.db.Close()
}
