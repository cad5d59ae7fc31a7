package evmapp

import (
	"context"
	"errors"
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"
	rpcclient "github.com/cometbft/cometbft/rpc/client/http"
)

var errAppMempool = errors.New(`evmapp needs mempool.type = "flood" in the engine's config.toml`)

// CheckTx admits a transaction to this node's pool. Its nonce may leave a gap.
func (app *App) CheckTx(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	response, err := use(app, func(n *node) (*abci.ResponseCheckTx, error) { return n.check(req.Tx), nil })
	if err != nil {
		// CometBFT panics on an error, and peers may gossip during state sync.
		response = &abci.ResponseCheckTx{Code: codeRefused, Log: err.Error()}
	}
	return response, nil
}

func (n *node) check(raw []byte) *abci.ResponseCheckTx {
	tx, err := n.decoder.Decode(raw)
	if err != nil {
		return &abci.ResponseCheckTx{Code: codeMalformed, Log: err.Error()}
	}
	if err := n.pool.Check(tx); err != nil {
		return &abci.ResponseCheckTx{Code: codeRefused, Log: err.Error()}
	}
	return &abci.ResponseCheckTx{GasWanted: int64(tx.Gas())}
}

// PrepareProposal fills a block from the pool, by tip and nonce.
func (app *App) PrepareProposal(_ context.Context, req *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	return use(app, func(n *node) (*abci.ResponsePrepareProposal, error) {
		txs, err := n.pool.Propose(req.Txs, req.MaxTxBytes)
		return &abci.ResponsePrepareProposal{Txs: txs}, err
	})
}

// InsertTx fails: the "app" mempool type is not supported.
func (*App) InsertTx(context.Context, *abci.RequestInsertTx) (*abci.ResponseInsertTx, error) {
	return nil, errAppMempool
}

// ReapTxs fails: the "app" mempool type is not supported.
func (*App) ReapTxs(context.Context, *abci.RequestReapTxs) (*abci.ResponseReapTxs, error) {
	return nil, errAppMempool
}

// SubmitOverRPC returns a Submit for an engine in another process, whose RPC
// listens at a tcp://, http:// or unix:// address. The engine may start later.
func SubmitOverRPC(address string) (Submit, error) {
	const timeoutSeconds = 10
	client, err := rpcclient.NewWithTimeout(address, "/websocket", timeoutSeconds)
	if err != nil {
		return nil, fmt.Errorf("engine RPC address %q: %w", address, err)
	}
	return func(ctx context.Context, tx []byte) error {
		_, err := client.BroadcastTxAsync(ctx, tx)
		return err
	}, nil
}
