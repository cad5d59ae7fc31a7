package main

import (
	"context"

	abci "github.com/cometbft/cometbft/abci/types"
)

// faulty goes wrong at the heights that the flags name.
type faulty struct {
	abci.Application
	divergeAt, refuseAt int64
	// extended is set between ExtendVote and the check of that very extension.
	extended bool
}

func (f *faulty) ExtendVote(ctx context.Context, r *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	f.extended = true
	return f.Application.ExtendVote(ctx, r)
}

func (f *faulty) FinalizeBlock(ctx context.Context, r *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	res, err := f.Application.FinalizeBlock(ctx, r)
	if err == nil && f.divergeAt > 0 && r.Height >= f.divergeAt {
		res.AppHash = []byte("diverged")
	}
	return res, err
}

func (f *faulty) VerifyVoteExtension(ctx context.Context, r *abci.RequestVerifyVoteExtension) (*abci.ResponseVerifyVoteExtension, error) {
	own := f.extended
	f.extended = false
	if r.Height == f.refuseAt && !own {
		return &abci.ResponseVerifyVoteExtension{Status: abci.ResponseVerifyVoteExtension_REJECT}, nil
	}
	return f.Application.VerifyVoteExtension(ctx, r)
}
