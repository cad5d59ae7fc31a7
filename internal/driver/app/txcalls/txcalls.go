// Package txcalls adds InsertTx and ReapTxs, which the "app" mempool calls, to the
// connections to a remote application. CometBFT v0.38 lacks them, and cannot build this package.
package txcalls

import (
	"context"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/linsbft/linsbft/internal/driver/app"
)

// Calls implements [app.Calls].
type Calls struct{}

// OnSocket implements [app.Calls].
func (Calls) OnSocket(client abcicli.Client, ask app.AskFunc) abcicli.Client {
	return onSocket{client, ask}
}

// OnGRPC implements [app.Calls].
func (Calls) OnGRPC(remote abci.Application, client abci.ABCIClient) abci.Application {
	return onGRPC{remote, client}
}

type onSocket struct {
	abcicli.Client
	ask app.AskFunc
}

func (s onSocket) InsertTx(_ context.Context, r *abci.RequestInsertTx) (*abci.ResponseInsertTx, error) {
	response, err := s.ask(abci.ToRequestInsertTx(r))
	return response.GetInsertTx(), err
}

func (s onSocket) ReapTxs(_ context.Context, r *abci.RequestReapTxs) (*abci.ResponseReapTxs, error) {
	response, err := s.ask(abci.ToRequestReapTxs(r))
	return response.GetReapTxs(), err
}

type onGRPC struct {
	abci.Application
	client abci.ABCIClient
}

func (g onGRPC) InsertTx(ctx context.Context, r *abci.RequestInsertTx) (*abci.ResponseInsertTx, error) {
	return g.client.InsertTx(ctx, r)
}

func (g onGRPC) ReapTxs(ctx context.Context, r *abci.RequestReapTxs) (*abci.ResponseReapTxs, error) {
	return g.client.ReapTxs(ctx, r)
}
