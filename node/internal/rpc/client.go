package rpc

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/cometbft/cometbft/libs/bytes"
	"github.com/cometbft/cometbft/libs/service"
	"github.com/cometbft/cometbft/rpc/client"
	"github.com/cometbft/cometbft/rpc/core"
	results "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/cometbft/cometbft/types"
)

// Client returns a client that calls the routes in process. It needs no Start, and stops with the server.
func (s *Server) Client() client.Client { return s.local }

type localClient struct {
	service.BaseService
	env         *core.Environment
	subscribers *subscribers
	calls       atomic.Uint64
}

func newLocalClient(env *core.Environment, subscribers *subscribers) *localClient {
	c := &localClient{env: env, subscribers: subscribers}
	c.BaseService = *service.NewBaseService(nil, "local client", c)
	_ = c.Start() // fails only the second time
	return c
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

func (c *localClient) BroadcastEvidence(ctx context.Context, evidence types.Evidence) (*results.ResultBroadcastEvidence, error) {
	return c.env.BroadcastEvidence(c.call(ctx), evidence)
}

func (c *localClient) CheckTx(ctx context.Context, tx types.Tx) (*results.ResultCheckTx, error) {
	return c.env.CheckTx(c.call(ctx), tx)
}

func (c *localClient) UnconfirmedTxs(ctx context.Context, limit *int) (*results.ResultUnconfirmedTxs, error) {
	return c.env.UnconfirmedTxs(c.call(ctx), limit)
}

func (c *localClient) NumUnconfirmedTxs(ctx context.Context) (*results.ResultUnconfirmedTxs, error) {
	return c.env.NumUnconfirmedTxs(c.call(ctx))
}

func (c *localClient) Status(ctx context.Context) (*results.ResultStatus, error) {
	return c.env.Status(c.call(ctx))
}

func (c *localClient) Health(ctx context.Context) (*results.ResultHealth, error) {
	return c.env.Health(c.call(ctx))
}

func (c *localClient) NetInfo(ctx context.Context) (*results.ResultNetInfo, error) {
	return c.env.NetInfo(c.call(ctx))
}

func (c *localClient) ConsensusState(ctx context.Context) (*results.ResultConsensusState, error) {
	return c.env.GetConsensusState(c.call(ctx))
}

func (c *localClient) DumpConsensusState(ctx context.Context) (*results.ResultDumpConsensusState, error) {
	return c.env.DumpConsensusState(c.call(ctx))
}

func (c *localClient) ConsensusParams(ctx context.Context, height *int64) (*results.ResultConsensusParams, error) {
	return c.env.ConsensusParams(c.call(ctx), height)
}

func (c *localClient) Genesis(ctx context.Context) (*results.ResultGenesis, error) {
	return c.env.Genesis(c.call(ctx))
}

func (c *localClient) GenesisChunked(ctx context.Context, chunk uint) (*results.ResultGenesisChunk, error) {
	return c.env.GenesisChunked(c.call(ctx), chunk)
}

func (c *localClient) BlockchainInfo(ctx context.Context, from, to int64) (*results.ResultBlockchainInfo, error) {
	return c.env.BlockchainInfo(c.call(ctx), from, to)
}

func (c *localClient) Block(ctx context.Context, height *int64) (*results.ResultBlock, error) {
	return c.env.Block(c.call(ctx), height)
}

func (c *localClient) BlockByHash(ctx context.Context, hash []byte) (*results.ResultBlock, error) {
	return c.env.BlockByHash(c.call(ctx), hash)
}

func (c *localClient) BlockResults(ctx context.Context, height *int64) (*results.ResultBlockResults, error) {
	return c.env.BlockResults(c.call(ctx), height)
}

func (c *localClient) BlockSearch(ctx context.Context, query string, page, perPage *int, order string) (*results.ResultBlockSearch, error) {
	return c.env.BlockSearch(c.call(ctx), query, page, perPage, order)
}

func (c *localClient) Header(ctx context.Context, height *int64) (*results.ResultHeader, error) {
	return c.env.Header(c.call(ctx), height)
}

func (c *localClient) HeaderByHash(ctx context.Context, hash bytes.HexBytes) (*results.ResultHeader, error) {
	return c.env.HeaderByHash(c.call(ctx), hash)
}

func (c *localClient) Commit(ctx context.Context, height *int64) (*results.ResultCommit, error) {
	return c.env.Commit(c.call(ctx), height)
}

func (c *localClient) Validators(ctx context.Context, height *int64, page, perPage *int) (*results.ResultValidators, error) {
	return c.env.Validators(c.call(ctx), height, page, perPage)
}

func (c *localClient) Tx(ctx context.Context, hash []byte, prove bool) (*results.ResultTx, error) {
	return c.env.Tx(c.call(ctx), hash, prove)
}

func (c *localClient) TxSearch(
	ctx context.Context, query string, prove bool, page, perPage *int, order string,
) (*results.ResultTxSearch, error) {
	return c.env.TxSearch(c.call(ctx), query, prove, page, perPage, order)
}
