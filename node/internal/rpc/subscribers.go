package rpc

import (
	"context"
	"slices"
	"sync"

	"github.com/cometbft/cometbft/libs/pubsub/query/syntax"
	"github.com/cometbft/cometbft/libs/service"
	"github.com/cometbft/cometbft/rpc/core"
	results "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/cometbft/cometbft/types"
)

// TxEvents publishes the events of transactions only while someone wants them.
type TxEvents interface {
	WantTxs() (release func())
}

// subscribers wraps the routes that subscribe, since the bus does not show its queries.
type subscribers struct {
	env    *core.Environment
	events TxEvents

	mu sync.Mutex
	// sockets holds the open connections that have asked for transactions.
	sockets map[rpctypes.WSRPCConnection]struct{}
}

func newSubscribers(env *core.Environment, events TxEvents) *subscribers {
	return &subscribers{env: env, events: events, sockets: map[rpctypes.WSRPCConnection]struct{}{}}
}

func (s *subscribers) broadcastTxCommit(ctx *rpctypes.Context, tx types.Tx) (*results.ResultBroadcastTxCommit, error) {
	defer s.events.WantTxs()()
	return s.env.BroadcastTxCommit(ctx, tx)
}

func (s *subscribers) subscribe(ctx *rpctypes.Context, query string) (*results.ResultSubscribe, error) {
	if mayMatchTxs(query) {
		s.wantUntilClosed(ctx.WSConn)
	}
	return s.env.Subscribe(ctx, query)
}

func (s *subscribers) wantUntilClosed(socket rpctypes.WSRPCConnection) {
	open := socket.Context()
	// The context is made on first use, and never ends if the socket had stopped by then.
	if running, ok := socket.(service.Service); ok && !running.IsRunning() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.sockets[socket]; known {
		return
	}
	s.sockets[socket] = struct{}{}
	release := s.events.WantTxs()
	context.AfterFunc(open, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.sockets, socket)
		release()
	})
}

// maxQueryBytes is CometBFT's limit. A longer query is refused unread.
const maxQueryBytes = 512

// mayMatchTxs is false for a query that names another type of event, or that will be refused.
func mayMatchTxs(query string) bool {
	if len(query) > maxQueryBytes {
		return false
	}
	conditions, err := syntax.Parse(query)
	return err == nil && !slices.ContainsFunc(conditions, func(c syntax.Condition) bool {
		return c.Tag == types.EventTypeKey && c.Op == syntax.TEq && c.Arg.Value() != types.EventTx
	})
}
