// Package recorder writes down the calls that an application gets, and checks
// them against the ABCI grammar.
package recorder

import (
	"context"
	"encoding/json"
	"io"

	abci "github.com/cometbft/cometbft/abci/types"
)

// Call is one line of a record.
type Call struct {
	Method string
	// Height is the request's, or for Info the application's own.
	Height int64  `json:",omitempty"`
	Hash   []byte `json:",omitempty"`
}

// App records the handshake and the consensus connection. The server must make one call at a time.
type App struct {
	abci.Application
	Out io.Writer
}

func (a App) note(method string, height int64, hash []byte) error {
	return json.NewEncoder(a.Out).Encode(Call{method, height, hash})
}

func noted[Request, Response any](
	ctx context.Context, err error, call func(context.Context, Request) (Response, error), r Request,
) (none Response, _ error) {
	if err != nil {
		return none, err
	}
	return call(ctx, r)
}

// Info implements [abci.Application].
func (a App) Info(ctx context.Context, r *abci.RequestInfo) (*abci.ResponseInfo, error) {
	res, err := a.Application.Info(ctx, r)
	if err != nil {
		return nil, err
	}
	return res, a.note("Info", res.LastBlockHeight, nil)
}

// InitChain implements [abci.Application].
func (a App) InitChain(ctx context.Context, r *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	return noted(ctx, a.note("InitChain", r.InitialHeight, nil), a.Application.InitChain, r)
}

// PrepareProposal implements [abci.Application].
func (a App) PrepareProposal(ctx context.Context, r *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	return noted(ctx, a.note("PrepareProposal", r.Height, nil), a.Application.PrepareProposal, r)
}

// ProcessProposal implements [abci.Application].
func (a App) ProcessProposal(ctx context.Context, r *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	return noted(ctx, a.note("ProcessProposal", r.Height, r.Hash), a.Application.ProcessProposal, r)
}

// ExtendVote implements [abci.Application].
func (a App) ExtendVote(ctx context.Context, r *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	return noted(ctx, a.note("ExtendVote", r.Height, r.Hash), a.Application.ExtendVote, r)
}

// VerifyVoteExtension implements [abci.Application].
func (a App) VerifyVoteExtension(ctx context.Context, r *abci.RequestVerifyVoteExtension) (*abci.ResponseVerifyVoteExtension, error) {
	return noted(ctx, a.note("VerifyVoteExtension", r.Height, r.Hash), a.Application.VerifyVoteExtension, r)
}

// FinalizeBlock implements [abci.Application].
func (a App) FinalizeBlock(ctx context.Context, r *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	return noted(ctx, a.note("FinalizeBlock", r.Height, r.Hash), a.Application.FinalizeBlock, r)
}

// Commit implements [abci.Application].
func (a App) Commit(ctx context.Context, r *abci.RequestCommit) (*abci.ResponseCommit, error) {
	return noted(ctx, a.note("Commit", 0, nil), a.Application.Commit, r)
}
