package index

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/types"
)

// The events that wait for the bus are bounded in blocks and in bytes.
const (
	backlogBlocks = 1024
	backlogBytes  = 128 << 20
)

// publisher feeds the event bus, which matches every event against every query.
// Clients choose how much work that is, so blocks never wait for it: when the
// backlog is full, a block's events are dropped.
type publisher struct {
	bus     *types.EventBus
	logger  log.Logger
	backlog chan waiting
	bytes   atomic.Int64
	// txsWanted counts those who may be listening for transactions.
	txsWanted atomic.Int64
	// dropping is offer's alone. It keeps a run of drops to two lines of the log.
	dropping bool
}

type waiting struct {
	event types.EventDataNewBlock
	bytes int64
}

func newPublisher(bus *types.EventBus, logger log.Logger) *publisher {
	return &publisher{bus: bus, logger: logger, backlog: make(chan waiting, backlogBlocks)}
}

// offer never blocks. One goroutine calls it.
func (p *publisher) offer(event types.EventDataNewBlock) {
	if p.bus.NumClients() == 0 {
		return
	}
	full := len(p.backlog) == backlogBlocks || p.bytes.Load() >= backlogBytes
	if full && !p.dropping {
		p.logger.Error("Dropping events, because subscriptions are too slow to match", "from_height", event.Block.Height)
	} else if !full && p.dropping {
		p.logger.Info("Publishing events again", "from_height", event.Block.Height)
	}
	if p.dropping = full; full {
		return
	}
	size := types.ComputeProtoSizeForTxs(event.Block.Txs) + int64(event.ResultFinalizeBlock.Size())
	p.bytes.Add(size)
	p.backlog <- waiting{event, size}
}

func (p *publisher) run(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case next := <-p.backlog:
			p.publish(next.event)
			p.bytes.Add(-next.bytes)
		case <-ctx.Done():
		}
	}
}

// publish sends the events that CometBFT does, in its order.
func (p *publisher) publish(event types.EventDataNewBlock) {
	bus, b := p.bus, event.Block
	err := errors.Join(
		bus.PublishEventNewBlock(event),
		bus.PublishEventNewBlockHeader(types.EventDataNewBlockHeader{Header: b.Header}),
		bus.PublishEventNewBlockEvents(blockEvents(event)),
	)
	for _, ev := range b.Evidence.Evidence {
		err = errors.Join(err, bus.PublishEventNewEvidence(types.EventDataNewEvidence{Evidence: ev, Height: b.Height}))
	}
	for i := 0; i < len(b.Txs) && p.txsWanted.Load() > 0; i++ {
		err = errors.Join(err, bus.PublishEventTx(types.EventDataTx{TxResult: *txResult(event, i)}))
	}
	if updates, _ := types.PB2TM.ValidatorUpdates(event.ResultFinalizeBlock.ValidatorUpdates); len(updates) > 0 {
		err = errors.Join(err, bus.PublishEventValidatorSetUpdates(types.EventDataValidatorSetUpdates{ValidatorUpdates: updates}))
	}
	if err != nil {
		p.logger.Error("Failed to publish events", "height", b.Height, "err", err)
	}
}
