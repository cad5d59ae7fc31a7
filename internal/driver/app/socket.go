package app

import (
	"cmp"
	"context"
	"errors"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abci "github.com/cometbft/cometbft/abci/types"
)

var errSocketClosed = errors.New("the connection to the application is closed")

// socket fails every call once its connection has ended. CometBFT's
// client would never answer one that is made from that moment on.
type socket struct {
	abcicli.Client
	open context.Context
}

// watchSocket takes a client that has started, and calls ended when that stops.
func watchSocket(client abcicli.Client, ended func(error)) socket {
	open, closed := context.WithCancel(context.Background())
	go func() {
		<-client.Quit()
		ended(client.Error())
		closed()
	}()
	return socket{client, open}
}

// await leaves a goroutine behind only if the connection ends during the call.
func await[Request, Response any](
	ctx context.Context, s socket, call func(context.Context, Request) (*Response, error), request Request,
) (*Response, error) {
	type outcome struct {
		response *Response
		err      error
	}
	if s.open.Err() == nil {
		done := make(chan outcome, 1)
		go func() {
			response, err := call(ctx, request)
			done <- outcome{response, err}
		}()
		select {
		case o := <-done:
			if o.response != nil || o.err != nil {
				return o.response, o.err
			}
		case <-s.open.Done():
		}
	}
	return nil, cmp.Or(s.Error(), errSocketClosed)
}

func (s socket) CheckTxAsync(ctx context.Context, r *abci.RequestCheckTx) (*abcicli.ReqRes, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.open, cancel)()
	call, err := s.Client.CheckTxAsync(ctx, r)
	if err != nil && s.open.Err() != nil {
		err = cmp.Or(s.Error(), errSocketClosed)
	}
	return call, err
}

func (s socket) Flush(ctx context.Context) error {
	_, err := await(ctx, s, func(ctx context.Context, _ struct{}) (*struct{}, error) { return &struct{}{}, s.Client.Flush(ctx) }, struct{}{})
	return err
}

func (s socket) Echo(ctx context.Context, text string) (*abci.ResponseEcho, error) {
	return await(ctx, s, s.Client.Echo, text)
}

func (s socket) Info(ctx context.Context, r *abci.RequestInfo) (*abci.ResponseInfo, error) {
	return await(ctx, s, s.Client.Info, r)
}

func (s socket) Query(ctx context.Context, r *abci.RequestQuery) (*abci.ResponseQuery, error) {
	return await(ctx, s, s.Client.Query, r)
}

func (s socket) CheckTx(ctx context.Context, r *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	return await(ctx, s, s.Client.CheckTx, r)
}

func (s socket) InsertTx(ctx context.Context, r *abci.RequestInsertTx) (*abci.ResponseInsertTx, error) {
	return await(ctx, s, s.Client.InsertTx, r)
}

func (s socket) ReapTxs(ctx context.Context, r *abci.RequestReapTxs) (*abci.ResponseReapTxs, error) {
	return await(ctx, s, s.Client.ReapTxs, r)
}

func (s socket) InitChain(ctx context.Context, r *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	return await(ctx, s, s.Client.InitChain, r)
}

func (s socket) PrepareProposal(ctx context.Context, r *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	return await(ctx, s, s.Client.PrepareProposal, r)
}

func (s socket) ProcessProposal(ctx context.Context, r *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	return await(ctx, s, s.Client.ProcessProposal, r)
}

func (s socket) FinalizeBlock(ctx context.Context, r *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	return await(ctx, s, s.Client.FinalizeBlock, r)
}

func (s socket) ExtendVote(ctx context.Context, r *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	return await(ctx, s, s.Client.ExtendVote, r)
}

func (s socket) VerifyVoteExtension(ctx context.Context, r *abci.RequestVerifyVoteExtension) (*abci.ResponseVerifyVoteExtension, error) {
	return await(ctx, s, s.Client.VerifyVoteExtension, r)
}

func (s socket) Commit(ctx context.Context, r *abci.RequestCommit) (*abci.ResponseCommit, error) {
	return await(ctx, s, s.Client.Commit, r)
}

func (s socket) ListSnapshots(ctx context.Context, r *abci.RequestListSnapshots) (*abci.ResponseListSnapshots, error) {
	return await(ctx, s, s.Client.ListSnapshots, r)
}

func (s socket) OfferSnapshot(ctx context.Context, r *abci.RequestOfferSnapshot) (*abci.ResponseOfferSnapshot, error) {
	return await(ctx, s, s.Client.OfferSnapshot, r)
}

func (s socket) LoadSnapshotChunk(ctx context.Context, r *abci.RequestLoadSnapshotChunk) (*abci.ResponseLoadSnapshotChunk, error) {
	return await(ctx, s, s.Client.LoadSnapshotChunk, r)
}

func (s socket) ApplySnapshotChunk(ctx context.Context, r *abci.RequestApplySnapshotChunk) (*abci.ResponseApplySnapshotChunk, error) {
	return await(ctx, s, s.Client.ApplySnapshotChunk, r)
}
