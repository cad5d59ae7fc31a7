// Package register is an ABCI application of named registers. Reads are
// transactions too, because a query shows only what one node has executed so far.
package register

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"strings"

	abci "github.com/cometbft/cometbft/abci/types"
)

const (
	maxTxBytes = 128
	// Keys is the number of registers.
	Keys = 16
	// saveEvery leaves a killed application some blocks behind, for the engine to replay.
	saveEvery = 8
)

// Op reads a register, and with Swap also stores its own ID there. Its result is the earlier value.
type Op struct {
	// ID is unique to the operation.
	ID   string
	Key  int
	Swap bool
}

// Tx encodes the operation.
func (o Op) Tx() []byte { return fmt.Appendf(nil, "%s %d %t", o.ID, o.Key, o.Swap) }

func parse(tx []byte) (op Op, ok bool) {
	if len(tx) > maxTxBytes {
		return op, false
	}
	_, err := fmt.Fscan(strings.NewReader(string(tx)), &op.ID, &op.Key, &op.Swap)
	return op, err == nil && 0 <= op.Key && op.Key < Keys
}

type state struct {
	Height int64
	// Hash covers every transaction and result so far, so one executed twice shows.
	Hash   []byte
	Values map[int]string
}

// App keeps its state in one file.
type App struct {
	abci.BaseApplication
	path               string
	committed, pending state
}

// Open starts from the file at path, if there is one.
func Open(path string) (*App, error) {
	app := &App{path: path, committed: state{Values: map[int]string{}}}
	saved, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return app, nil
	}
	if err != nil {
		return nil, err
	}
	return app, json.Unmarshal(saved, &app.committed)
}

// Info implements [abci.Application].
func (a *App) Info(context.Context, *abci.RequestInfo) (*abci.ResponseInfo, error) {
	return &abci.ResponseInfo{LastBlockHeight: a.committed.Height, LastBlockAppHash: a.committed.Hash}, nil
}

// CheckTx implements [abci.Application].
func (a *App) CheckTx(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	if _, ok := parse(req.Tx); !ok {
		return &abci.ResponseCheckTx{Code: 1}, nil
	}
	return &abci.ResponseCheckTx{}, nil
}

// FinalizeBlock implements [abci.Application]. It refuses a block out of order, which stops the node.
func (a *App) FinalizeBlock(_ context.Context, req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	if req.Height != a.committed.Height+1 {
		return nil, fmt.Errorf("got block %d after block %d", req.Height, a.committed.Height)
	}
	next := state{Height: req.Height, Hash: a.committed.Hash, Values: maps.Clone(a.committed.Values)}
	results := make([]*abci.ExecTxResult, len(req.Txs))
	for i, tx := range req.Txs {
		op, ok := parse(tx)
		if !ok {
			results[i] = &abci.ExecTxResult{Code: 1}
			continue
		}
		results[i] = &abci.ExecTxResult{Data: []byte(next.Values[op.Key])}
		hash := sha256.Sum256(fmt.Appendf(nil, "%x %s %s", next.Hash, tx, results[i].Data))
		next.Hash = hash[:]
		if op.Swap {
			next.Values[op.Key] = op.ID
		}
	}
	a.pending = next
	return &abci.ResponseFinalizeBlock{TxResults: results, AppHash: next.Hash}, nil
}

// Commit implements [abci.Application].
func (a *App) Commit(context.Context, *abci.RequestCommit) (*abci.ResponseCommit, error) {
	a.committed = a.pending
	if a.committed.Height%saveEvery != 0 {
		return &abci.ResponseCommit{}, nil
	}
	saved, err := json.Marshal(a.committed)
	if err != nil {
		return nil, err
	}
	if err := os.WriteFile(a.path+".new", saved, 0o600); err != nil {
		return nil, err
	}
	return &abci.ResponseCommit{}, os.Rename(a.path+".new", a.path)
}
