package rpc

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/cometbft/cometbft/libs/bytes"
	"github.com/cometbft/cometbft/rpc/client"
	"github.com/cometbft/cometbft/rpc/core"
	results "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/cometbft/cometbft/types"
)

// Client returns a client that calls the routes in process.
func (s *Server) Client() client.ABCIClient {
	return &localClient{env: s.env, subscribers: s.subscribers}
}

type localClient struct {
	env         *core.Environment
	subscribers *subscribers
	calls       atomic.Uint64
}

// call gives each call its own name, since subscriptions are counted by caller.
func (c *localClient) call(ctx context.Context) *rpctypes.Context {
	request := &http.Request{RemoteAddr: fmt.Sprintf("local-%d", c.calls.Add(1))}
	return &rpctypes.Context{HTTPReq: request.WithContext(ctx)}
}

func (c *localClient) ABCIInfo(ctx context.Context) (*results.ResultABCIInfo, error) {
	return c.env.ABCIInfo(c.call(ctx))
}

func (c *localClient) ABCIQuery(ctx context.Context, path string, data bytes.HexBytes) (*results.ResultABCIQuery, error) {
	return c.ABCIQueryWithOptions(ctx, path, data, client.DefaultABCIQueryOptions)
}

func (c *localClient) ABCIQueryWithOptions(
	ctx context.Context, path string, data bytes.HexBytes, opts client.ABCIQueryOptions,
) (*results.ResultABCIQuery, error) {
	return c.env.ABCIQuery(c.call(ctx), path, data, opts.Height, opts.Prove)
}

func (c *localClient) BroadcastTxCommit(ctx context.Context, tx types.Tx) (*results.ResultBroadcastTxCommit, error) {
	return c.subscribers.broadcastTxCommit(c.call(ctx), tx)
}

func (c *localClient) BroadcastTxAsync(ctx context.Context, tx types.Tx) (*results.ResultBroadcastTx, error) {
	return c.env.BroadcastTxAsync(c.call(ctx), tx)
}

func (c *localClient) BroadcastTxSync(ctx context.Context, tx types.Tx) (*results.ResultBroadcastTx, error) {
	return c.env.BroadcastTxSync(c.call(ctx), tx)
}
