package pool

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ethereum/go-ethereum/core"
)

const (
	pausePerAccount = 50 * time.Microsecond
	maxPause        = 50 * time.Millisecond
)

// brake spaces the promotion runs of Ethereum's pool. Each walks every account,
// and ABCI brings transactions one at a time, so each would get a run of its own.
// A run ends only once its subscribers have heard of it, and arrivals gather meanwhile.
type brake struct {
	waiters atomic.Int32
	release chan struct{}
}

// lift keeps the brake off until done is called, for a caller who waits for a run.
func (b *brake) lift() (done func()) {
	b.waiters.Add(1)
	select {
	case b.release <- struct{}{}:
	default:
	}
	return func() { b.waiters.Add(-1) }
}

func (p *Pool) applyBrake(ctx context.Context) {
	runs := make(chan core.NewTxsEvent)
	defer p.txs.SubscribeTransactions(runs, true).Unsubscribe()
	for {
		select {
		case <-runs:
		case <-ctx.Done():
			return
		}
		if p.brake.waiters.Load() > 0 {
			continue
		}
		select {
		case <-time.After(min(time.Duration(p.senders.Load())*pausePerAccount, maxPause)):
		case <-p.brake.release:
		}
	}
}
