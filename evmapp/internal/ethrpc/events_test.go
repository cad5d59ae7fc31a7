package ethrpc

import (
	"testing"

	"github.com/ethereum/go-ethereum/event"
	"github.com/stretchr/testify/require"
)

func TestStalledSubscriberDoesNotBlockTheFeed(t *testing.T) {
	var feed event.FeedOf[int]
	out := make(chan int)
	subscription := buffered(feed.Subscribe, out, 2)
	for i := range 100 {
		require.Equal(t, 1, feed.Send(i))
	}
	require.Equal(t, []int{0, 1}, []int{<-out, <-out})
	feed.Send(100)
	require.Equal(t, 100, <-out)
	subscription.Unsubscribe()
	require.Zero(t, feed.Send(101))
}
