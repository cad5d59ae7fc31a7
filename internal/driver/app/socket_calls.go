package app

import (
	"context"

	abci "github.com/cometbft/cometbft/abci/types"
)

func (s *socket) Echo(_ context.Context, text string) (*abci.ResponseEcho, error) {
	return ask(s, abci.ToRequestEcho(text), (*abci.Response).GetEcho)
}

func (s *socket) Info(_ context.Context, r *abci.RequestInfo) (*abci.ResponseInfo, error) {
	return ask(s, abci.ToRequestInfo(r), (*abci.Response).GetInfo)
}

func (s *socket) Query(_ context.Context, r *abci.RequestQuery) (*abci.ResponseQuery, error) {
	return ask(s, abci.ToRequestQuery(r), (*abci.Response).GetQuery)
}

func (s *socket) CheckTx(_ context.Context, r *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	return ask(s, abci.ToRequestCheckTx(r), (*abci.Response).GetCheckTx)
}

func (s *socket) InitChain(_ context.Context, r *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	return ask(s, abci.ToRequestInitChain(r), (*abci.Response).GetInitChain)
}

func (s *socket) PrepareProposal(_ context.Context, r *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	return ask(s, abci.ToRequestPrepareProposal(r), (*abci.Response).GetPrepareProposal)
}

func (s *socket) ProcessProposal(_ context.Context, r *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	return ask(s, abci.ToRequestProcessProposal(r), (*abci.Response).GetProcessProposal)
}

func (s *socket) FinalizeBlock(_ context.Context, r *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	return ask(s, abci.ToRequestFinalizeBlock(r), (*abci.Response).GetFinalizeBlock)
}

func (s *socket) ExtendVote(_ context.Context, r *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	return ask(s, abci.ToRequestExtendVote(r), (*abci.Response).GetExtendVote)
}

func (s *socket) VerifyVoteExtension(_ context.Context, r *abci.RequestVerifyVoteExtension) (*abci.ResponseVerifyVoteExtension, error) {
	return ask(s, abci.ToRequestVerifyVoteExtension(r), (*abci.Response).GetVerifyVoteExtension)
}

func (s *socket) Commit(context.Context, *abci.RequestCommit) (*abci.ResponseCommit, error) {
	return ask(s, abci.ToRequestCommit(), (*abci.Response).GetCommit)
}

func (s *socket) ListSnapshots(_ context.Context, r *abci.RequestListSnapshots) (*abci.ResponseListSnapshots, error) {
	return ask(s, abci.ToRequestListSnapshots(r), (*abci.Response).GetListSnapshots)
}

func (s *socket) OfferSnapshot(_ context.Context, r *abci.RequestOfferSnapshot) (*abci.ResponseOfferSnapshot, error) {
	return ask(s, abci.ToRequestOfferSnapshot(r), (*abci.Response).GetOfferSnapshot)
}

func (s *socket) LoadSnapshotChunk(_ context.Context, r *abci.RequestLoadSnapshotChunk) (*abci.ResponseLoadSnapshotChunk, error) {
	return ask(s, abci.ToRequestLoadSnapshotChunk(r), (*abci.Response).GetLoadSnapshotChunk)
}

func (s *socket) ApplySnapshotChunk(_ context.Context, r *abci.RequestApplySnapshotChunk) (*abci.ResponseApplySnapshotChunk, error) {
	return ask(s, abci.ToRequestApplySnapshotChunk(r), (*abci.Response).GetApplySnapshotChunk)
}
