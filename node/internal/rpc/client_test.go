package rpc

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/rpc/core"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

type syncing struct{ atomic.Bool }

func (s *syncing) WaitSync() bool { return s.Load() }

func TestTransactionsAreRefusedDuringASync(t *testing.T) {
	state := &syncing{}
	env := &core.Environment{ConsensusReactor: state, Mempool: &mempool.NopMempool{}}
	closeWhileCatchingUp(env)
	client := newLocalClient(env, nil)
	_, err := client.BroadcastTxAsync(t.Context(), types.Tx("a"))
	require.ErrorContains(t, err, "`nop` mempool")
	state.Store(true)
	_, err = client.BroadcastTxAsync(t.Context(), types.Tx("a"))
	require.EqualError(t, err, errCatchingUp.Error())
}

type txListeners struct{ atomic.Int32 }

func (l *txListeners) WantTxs() func() {
	l.Add(1)
	return func() { l.Add(-1) }
}

func TestASlowSubscriberHoldsNothingUpAndGoesOn(t *testing.T) {
	env, listeners := &core.Environment{EventBus: types.NewEventBus(), Logger: log.NewNopLogger()}, &txListeners{}
	require.NoError(t, env.EventBus.Start())
	t.Cleanup(func() { require.NoError(t, env.EventBus.Stop()) })
	client := newLocalClient(env, newSubscribers(env, listeners))
	events, err := client.Subscribe(t.Context(), "slow", "tm.event='Tx'", 0)
	require.NoError(t, err)
	publish := func(height int64) {
		var event types.EventDataTx
		event.Height = height
		require.NoError(t, env.EventBus.PublishEventTx(event))
	}
	for range localBacklog + 10 {
		publish(1)
	}
	require.Eventually(t, func() bool {
		publish(2)
		select {
		case event := <-events:
			return event.Data.(types.EventDataTx).Height == 2
		default:
			return false
		}
	}, time.Minute, time.Millisecond)

	require.EqualValues(t, 1, listeners.Load())
	require.NoError(t, client.UnsubscribeAll(t.Context(), "slow"))
	require.Eventually(t, func() bool { return listeners.Load() == 0 }, time.Minute, time.Millisecond)
}
