package rpc

import (
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/rpc/core"
	"github.com/cometbft/cometbft/rpc/jsonrpc/client"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

func TestQueriesThatMayMatchTransactions(t *testing.T) {
	for query, want := range map[string]bool{
		"tm.event = 'Tx'":                        true,
		"app.key = 'a'":                          true,
		"app.key = 'NewBlock'":                   true,
		"tm.event EXISTS":                        true,
		"tm.event CONTAINS 'x'":                  true,
		"tx.height > 4 AND tm.event='Tx'":        true,
		"tm.event = 'NewBlock'":                  false,
		"app.key = 'a' AND tm.event = 'Vote'":    false,
		"tm.event =":                             false,
		"a = '" + strings.Repeat("b", 506) + "'": true,
		"a = '" + strings.Repeat("b", 507) + "'": false,
	} {
		require.Equal(t, want, mayMatchTxs(query), query)
	}
}

type wishes struct{ atomic.Int64 }

func (w *wishes) WantTxs() func() {
	w.Add(1)
	return func() { w.Add(-1) }
}

func TestASocketWantsTransactionsOnceAndUntilItCloses(t *testing.T) {
	env := &core.Environment{EventBus: types.NewEventBus(), Config: *cfg.DefaultRPCConfig(), Logger: log.NewNopLogger()}
	require.NoError(t, env.EventBus.Start())
	t.Cleanup(func() { require.NoError(t, env.EventBus.Stop()) })
	var wanted wishes
	s := &Server{env: env, subscribers: newSubscribers(env, &wanted)}
	web := httptest.NewServer(s.handler(&env.Config, env.Logger))
	defer web.Close()
	socket, err := client.NewWS(web.URL, "/websocket")
	require.NoError(t, err)
	require.NoError(t, socket.Start())
	subscribe := func(query string) int64 {
		require.NoError(t, socket.Subscribe(t.Context(), query))
		require.Nil(t, (<-socket.ResponsesCh).Error)
		return wanted.Load()
	}

	require.Zero(t, subscribe("tm.event = 'NewBlock'"))
	require.EqualValues(t, 1, subscribe("tm.event = 'Tx'"))
	require.EqualValues(t, 1, subscribe("app.key = 'a'"))
	require.NoError(t, socket.Stop())
	require.Eventually(t, func() bool { return wanted.Load() == 0 }, time.Minute, time.Millisecond)
}
