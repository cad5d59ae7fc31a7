package main

import (
	"context"
	"math"
	"net"
	"sync"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtnet "github.com/cometbft/cometbft/libs/net"
	"google.golang.org/grpc"
)

// serveGRPC differs from CometBFT's server in taking full-size blocks, and one call at a time.
func serveGRPC(ctx context.Context, address string, app abci.Application) error {
	listener, err := net.Listen(cmtnet.ProtocolAndAddress(address))
	if err != nil {
		return err
	}
	var mu sync.Mutex
	server := grpc.NewServer(grpc.MaxRecvMsgSize(math.MaxInt32), grpc.UnaryInterceptor(
		func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			mu.Lock()
			defer mu.Unlock()
			return handle(ctx, request)
		}))
	abci.RegisterABCIServer(server, grpcApp{app})
	context.AfterFunc(ctx, server.Stop)
	return server.Serve(listener)
}

type grpcApp struct{ abci.Application }

func (grpcApp) Echo(_ context.Context, r *abci.RequestEcho) (*abci.ResponseEcho, error) {
	return &abci.ResponseEcho{Message: r.Message}, nil
}

func (grpcApp) Flush(context.Context, *abci.RequestFlush) (*abci.ResponseFlush, error) {
	return &abci.ResponseFlush{}, nil
}
