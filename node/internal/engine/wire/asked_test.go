package wire

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"
)

func TestOnlyWhatWasAskedIsClaimed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var expected atomic.Int64
		asked := NewAsked(func(p2p.ID) func() {
			expected.Add(1)
			return sync.OnceFunc(func() { expected.Add(-1) })
		})
		topic := func(id int) Topic { return Topic{Kind: Chain, ID: uint64(id)} }
		require.False(t, asked.note("a", topic(1)), "not connected")
		asked.Add("a")
		asked.Add("b")
		for id := range maxAsked + 1 {
			require.True(t, asked.note("a", topic(id)))
		}
		require.EqualValues(t, maxAsked, expected.Load())
		require.False(t, asked.Claim("a", topic(0)), "the oldest is forgotten")
		require.False(t, asked.Claim("b", topic(1)), "another peer")
		require.True(t, asked.Claim("a", topic(1)))
		require.False(t, asked.Claim("a", topic(1)), "a second answer")
		require.EqualValues(t, maxAsked-1, expected.Load())

		time.Sleep(answerBegins + time.Second)
		require.Zero(t, expected.Load())
		require.True(t, asked.Claim("a", topic(2)), "an answer that began in time may end late")
		asked.note("a", topic(0))
		asked.Remove("a")
		require.Zero(t, expected.Load())
		require.False(t, asked.Claim("a", topic(0)))
	})
}

func TestABudgetIsSharedAndPassesTheLargestAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := NewBudget(100)
		first, second := budget.Take(60), budget.Take(40)
		taken := make(chan func(), 1)
		go func() { taken <- budget.Take(1000) }()
		first()
		synctest.Wait()
		require.Empty(t, taken)
		second()
		(<-taken)()
		budget.Take(100)()
	})
}
