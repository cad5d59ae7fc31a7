package rpc

import (
	"context"
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/libs/pubsub"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	results "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
)

// localBacklog is how many events wait for a subscriber in process, beyond its channel.
const localBacklog = 1024

// Subscribe never closes the channel, as the interface demands. Blocks do not wait for
// a subscriber, so one that falls more than localBacklog events behind misses some.
func (c *localClient) Subscribe(ctx context.Context, subscriber, text string, capacity ...int) (<-chan results.ResultEvent, error) {
	q, err := query.New(text)
	if err != nil {
		return nil, fmt.Errorf("the query: %w", err)
	}
	size := 1
	if len(capacity) > 0 {
		size = max(capacity[0], 0)
	}
	release := func() {}
	if len(text) > maxQueryBytes || mayMatchTxs(text) { // that limit is for sockets
		release = c.subscribers.events.WantTxs()
	}
	subscription, err := c.env.EventBus.Subscribe(ctx, subscriber, q, localBacklog)
	if err != nil {
		release()
		return nil, err
	}
	out := make(chan results.ResultEvent, size)
	go func() {
		defer release()
		for c.forward(subscription, q, out) {
			c.env.Logger.Error("A subscriber in process is too slow, and misses events", "subscriber", subscriber, "query", text)
			// The bus keeps the name of a subscription that it has cancelled. Without it, the subscriber has left.
			if c.env.EventBus.Unsubscribe(context.Background(), subscriber, q) != nil {
				return
			}
			renewed, err := c.env.EventBus.Subscribe(context.Background(), subscriber, q, localBacklog)
			if err != nil {
				return
			}
			subscription = renewed
		}
	}()
	return out, nil
}

// forward passes events on until the subscription ends, and reports whether that was for overflowing.
func (c *localClient) forward(subscription types.Subscription, q *query.Query, out chan<- results.ResultEvent) bool {
	var next results.ResultEvent
	for from, to := subscription.Out(), chan<- results.ResultEvent(nil); ; {
		select {
		case message := <-from:
			next = results.ResultEvent{Query: q.String(), Data: message.Data(), Events: message.Events()}
			from, to = nil, out
		case to <- next:
			from, to = subscription.Out(), nil
		case <-subscription.Canceled():
			return errors.Is(subscription.Err(), pubsub.ErrOutOfCapacity)
		case <-c.Quit():
			return false
		}
	}
}

func (c *localClient) Unsubscribe(ctx context.Context, subscriber, text string) error {
	q, err := query.New(text)
	if err != nil {
		return fmt.Errorf("the query: %w", err)
	}
	return c.env.EventBus.Unsubscribe(ctx, subscriber, q)
}

func (c *localClient) UnsubscribeAll(ctx context.Context, subscriber string) error {
	return c.env.EventBus.UnsubscribeAll(ctx, subscriber)
}
