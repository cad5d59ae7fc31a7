package hostile

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"

	abcitypes "github.com/cometbft/cometbft/abci/types"
)

const (
	// The judge notes the height of a transaction that starts with markerPrefix.
	markerPrefix = "marker/"
	// Every application rejects a block with a transaction that starts with invalidPrefix.
	invalidPrefix = "invalid/"
)

// veto returns a transaction for which only one node's application rejects a block.
func veto(node int) []byte { return fmt.Appendf(nil, "veto/%d", node) }

// app hashes what it executes, takes one unit of power for each charge, and tells the judge what it is asked.
type app struct {
	abcitypes.BaseApplication
	judge *judge
	node  int

	validators []abcitypes.ValidatorUpdate
	height     int64
	hash       []byte
}

func (a *app) Info(context.Context, *abcitypes.RequestInfo) (*abcitypes.ResponseInfo, error) {
	return &abcitypes.ResponseInfo{LastBlockHeight: a.height, LastBlockAppHash: a.hash}, nil
}

func (a *app) InitChain(_ context.Context, req *abcitypes.RequestInitChain) (*abcitypes.ResponseInitChain, error) {
	a.validators = req.Validators
	return &abcitypes.ResponseInitChain{}, nil
}

func (a *app) ProcessProposal(_ context.Context, req *abcitypes.RequestProcessProposal) (*abcitypes.ResponseProcessProposal, error) {
	vetoed := veto(a.node)
	for _, tx := range req.Txs {
		if bytes.HasPrefix(tx, []byte(invalidPrefix)) || bytes.Equal(tx, vetoed) {
			return &abcitypes.ResponseProcessProposal{Status: abcitypes.ResponseProcessProposal_REJECT}, nil
		}
	}
	a.judge.locked(func() { a.judge.accepted[verdict{a.node, string(req.Hash)}] = true })
	return &abcitypes.ResponseProcessProposal{Status: abcitypes.ResponseProcessProposal_ACCEPT}, nil
}

func (a *app) CheckTx(_ context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	if bytes.HasPrefix(req.Tx, []byte(invalidPrefix)) {
		return &abcitypes.ResponseCheckTx{Code: 1}, nil
	}
	return &abcitypes.ResponseCheckTx{}, nil
}

// ExtendVote comes just before each precommit, even one that reaches no commit.
func (a *app) ExtendVote(_ context.Context, req *abcitypes.RequestExtendVote) (*abcitypes.ResponseExtendVote, error) {
	a.judge.locked(func() { a.judge.signed(a.node, req.Height, string(req.Hash)) })
	return &abcitypes.ResponseExtendVote{VoteExtension: []byte{byte(a.node)}}, nil
}

func (a *app) VerifyVoteExtension(_ context.Context, req *abcitypes.RequestVerifyVoteExtension) (*abcitypes.ResponseVerifyVoteExtension, error) {
	if j := a.judge; a.node != faulty {
		j.locked(func() { j.tally.longestExtension = max(j.tally.longestExtension, len(req.VoteExtension)) })
	}
	return &abcitypes.ResponseVerifyVoteExtension{Status: abcitypes.ResponseVerifyVoteExtension_ACCEPT}, nil
}

func (a *app) FinalizeBlock(_ context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	res, hash, ok := &abcitypes.ResponseFinalizeBlock{}, sha256.New(), &abcitypes.ExecTxResult{}
	hash.Write(a.hash)
	for _, tx := range req.Txs {
		hash.Write(tx)
		res.TxResults = append(res.TxResults, ok)
	}
	for _, fault := range req.Misbehavior {
		fmt.Fprint(hash, fault.String())
		for _, v := range a.validators {
			if sum := sha256.Sum256(v.PubKey.GetEd25519()); bytes.HasPrefix(sum[:], fault.Validator.Address) {
				res.ValidatorUpdates = append(res.ValidatorUpdates, abcitypes.ValidatorUpdate{PubKey: v.PubKey, Power: fault.Validator.Power - 1})
			}
		}
	}
	a.height, a.hash = req.Height, hash.Sum(nil)
	res.AppHash = a.hash
	a.judge.executed(a.node, req, a.hash)
	return res, nil
}
