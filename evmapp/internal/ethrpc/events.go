package ethrpc

import (
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/eth/filters"
	"github.com/ethereum/go-ethereum/event"
)

const (
	maxQueuedBlockEvents = 2048
	maxQueuedPoolEvents  = 16384
)

// bufferedEvents stands between the chain and its subscribers. go-ethereum's
// feeds wait for their slowest reader, so a WebSocket client that stopped
// reading would otherwise hold up Commit, and with it consensus.
type bufferedEvents struct{ filters.Backend }

func (b bufferedEvents) SubscribeChainEvent(out chan<- core.ChainEvent) event.Subscription {
	return buffered(b.Backend.SubscribeChainEvent, out, maxQueuedBlockEvents)
}

func (b bufferedEvents) SubscribeLogsEvent(out chan<- []*types.Log) event.Subscription {
	return buffered(b.Backend.SubscribeLogsEvent, out, maxQueuedBlockEvents)
}

func (b bufferedEvents) SubscribeNewTxsEvent(out chan<- core.NewTxsEvent) event.Subscription {
	return buffered(b.Backend.SubscribeNewTxsEvent, out, maxQueuedPoolEvents)
}

// buffered always reads from the feed. While limit events wait for out, it drops new ones.
func buffered[T any](subscribe func(chan<- T) event.Subscription, out chan<- T, limit int) event.Subscription {
	in := make(chan T)
	feed := subscribe(in)
	return event.NewSubscription(func(quit <-chan struct{}) error {
		if feed == nil { // the chain has stopped
			return nil
		}
		defer feed.Unsubscribe()
		var queue []T
		var none T
		for {
			first, ready := none, chan<- T(nil)
			if len(queue) > 0 {
				first, ready = queue[0], out
			}
			select {
			case next := <-in:
				if len(queue) < limit {
					queue = append(queue, next)
				}
			case ready <- first:
				queue[0], queue = none, queue[1:]
			case err := <-feed.Err():
				return err
			case <-quit:
				return nil
			}
		}
	})
}
