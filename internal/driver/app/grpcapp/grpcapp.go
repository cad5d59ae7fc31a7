// Package grpcapp reaches an application over gRPC. Unlike CometBFT's client it
// takes full-size blocks, and never reconnects: an application that has
// restarted must be replayed first.
package grpcapp

import (
	"context"
	"errors"
	"math"
	"net"
	"sync/atomic"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtnet "github.com/cometbft/cometbft/libs/net"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
)

var errClosed = errors.New("the gRPC connection closed")

// App is a remote application.
type App struct {
	// BaseApplication fills in the calls that CometBFT v0.38 lacks. Make those through Client.
	abci.BaseApplication
	conn   *grpc.ClientConn
	client abci.ABCIClient
	broken *atomic.Bool
}

// watched notes that gRPC has given a socket up, which it does before it fails the calls on it.
type watched struct {
	net.Conn
	broken *atomic.Bool
}

func (w watched) Close() error {
	w.broken.Store(true)
	return w.Conn.Close()
}

// Dial connects, or fails at once. It calls lost if the connection later breaks or is closed.
func Dial(ctx context.Context, address string, lost func(error)) (*App, error) {
	var dialled, connected, broken atomic.Bool
	conn, err := grpc.NewClient("passthrough:///abci",
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if dialled.Swap(true) {
				broken.Store(true)
				return nil, errClosed
			}
			socket, err := cmtnet.Connect(address)
			if err != nil {
				return nil, err
			}
			return watched{socket, &broken}, nil
		}),
		grpc.WithIdleTimeout(0),
		grpc.WithUnaryInterceptor(func(
			ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, call grpc.UnaryInvoker, opts ...grpc.CallOption,
		) error {
			err := call(ctx, method, request, reply, conn, opts...)
			// The application may itself answer Unavailable, over a sound connection.
			if connected.Load() && broken.Load() && status.Code(err) == codes.Unavailable {
				lost(errClosed) // before the caller can take it for some other failure
			}
			return err
		}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
	)
	if err != nil {
		return nil, err
	}
	app := &App{conn: conn, client: abci.NewABCIClient(conn), broken: &broken}
	if _, err := app.client.Echo(ctx, &abci.RequestEcho{Message: "hello"}); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	connected.Store(true)
	go func() {
		// A call can succeed a moment before the state says Ready.
		conn.WaitForStateChange(context.WithoutCancel(ctx), connectivity.Connecting)
		conn.WaitForStateChange(context.WithoutCancel(ctx), connectivity.Ready)
		_ = conn.Close() // it may be closed already
		lost(errClosed)
	}()
	return app, nil
}

// Close ends the connection.
func (a *App) Close() error { return a.conn.Close() }

// Client returns the client under the application.
func (a *App) Client() abci.ABCIClient { return a.client }

// Info implements [abci.Application].
func (a *App) Info(ctx context.Context, r *abci.RequestInfo) (*abci.ResponseInfo, error) {
	return a.client.Info(ctx, r)
}

// Query implements [abci.Application].
func (a *App) Query(ctx context.Context, r *abci.RequestQuery) (*abci.ResponseQuery, error) {
	return a.client.Query(ctx, r)
}

// CheckTx implements [abci.Application]. Anyone can cause this call and its failure stops
// the node, so an application that is unavailable for it only refuses the transaction.
func (a *App) CheckTx(ctx context.Context, r *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	res, err := a.client.CheckTx(ctx, r)
	if status.Code(err) == codes.Unavailable && !a.broken.Load() {
		return &abci.ResponseCheckTx{Code: uint32(codes.Unavailable), Codespace: "grpc", Log: err.Error()}, nil
	}
	return res, err
}

// InitChain implements [abci.Application].
func (a *App) InitChain(ctx context.Context, r *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	return a.client.InitChain(ctx, r)
}

// PrepareProposal implements [abci.Application].
func (a *App) PrepareProposal(ctx context.Context, r *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	return a.client.PrepareProposal(ctx, r)
}

// ProcessProposal implements [abci.Application].
func (a *App) ProcessProposal(ctx context.Context, r *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	return a.client.ProcessProposal(ctx, r)
}

// FinalizeBlock implements [abci.Application].
func (a *App) FinalizeBlock(ctx context.Context, r *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	return a.client.FinalizeBlock(ctx, r)
}

// ExtendVote implements [abci.Application].
func (a *App) ExtendVote(ctx context.Context, r *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	return a.client.ExtendVote(ctx, r)
}

// VerifyVoteExtension implements [abci.Application].
func (a *App) VerifyVoteExtension(ctx context.Context, r *abci.RequestVerifyVoteExtension) (*abci.ResponseVerifyVoteExtension, error) {
	return a.client.VerifyVoteExtension(ctx, r)
}

// Commit implements [abci.Application].
func (a *App) Commit(ctx context.Context, r *abci.RequestCommit) (*abci.ResponseCommit, error) {
	return a.client.Commit(ctx, r)
}

// ListSnapshots implements [abci.Application].
func (a *App) ListSnapshots(ctx context.Context, r *abci.RequestListSnapshots) (*abci.ResponseListSnapshots, error) {
	return a.client.ListSnapshots(ctx, r)
}

// OfferSnapshot implements [abci.Application].
func (a *App) OfferSnapshot(ctx context.Context, r *abci.RequestOfferSnapshot) (*abci.ResponseOfferSnapshot, error) {
	return a.client.OfferSnapshot(ctx, r)
}

// LoadSnapshotChunk implements [abci.Application].
func (a *App) LoadSnapshotChunk(ctx context.Context, r *abci.RequestLoadSnapshotChunk) (*abci.ResponseLoadSnapshotChunk, error) {
	return a.client.LoadSnapshotChunk(ctx, r)
}

// ApplySnapshotChunk implements [abci.Application].
func (a *App) ApplySnapshotChunk(ctx context.Context, r *abci.RequestApplySnapshotChunk) (*abci.ResponseApplySnapshotChunk, error) {
	return a.client.ApplySnapshotChunk(ctx, r)
}
