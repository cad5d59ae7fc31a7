package app

import (
	"context"
	"net"
	"testing"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// busy answers Query and CheckTx with gRPC's Unavailable, and holds Info until the connection ends.
type busy struct {
	abcitypes.UnimplementedABCIServer
	holding chan struct{}
}

func (*busy) Echo(context.Context, *abcitypes.RequestEcho) (*abcitypes.ResponseEcho, error) {
	return &abcitypes.ResponseEcho{}, nil
}

func (*busy) Query(context.Context, *abcitypes.RequestQuery) (*abcitypes.ResponseQuery, error) {
	return nil, status.Error(codes.Unavailable, "busy")
}

func (*busy) CheckTx(context.Context, *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	return nil, status.Error(codes.Unavailable, "busy")
}

func (b *busy) Info(ctx context.Context, _ *abcitypes.RequestInfo) (*abcitypes.ResponseInfo, error) {
	close(b.holding)
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestOnlyALostConnectionLosesAGRPCApplication(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	server, remote := grpc.NewServer(), &busy{holding: make(chan struct{})}
	abcitypes.RegisterABCIServer(server, remote)
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()

	running, lost := context.WithCancelCause(t.Context())
	defer lost(nil)
	conns, err := Connect(t.Context(), Target{Address: listener.Addr().String(), Transport: "grpc"}, proxy.NopMetrics(), log.NewNopLogger(), lost)
	require.NoError(t, err)
	defer conns.Close()

	_, err = conns.Query.Query(t.Context(), &abcitypes.RequestQuery{})
	require.ErrorContains(t, err, "busy")
	res, err := conns.Mempool.CheckTx(t.Context(), &abcitypes.RequestCheckTx{})
	require.NoError(t, err)
	require.True(t, res.IsErr())
	require.Contains(t, res.Log, "busy")
	require.NoError(t, running.Err())

	go func() {
		<-remote.holding
		server.Stop()
	}()
	_, err = conns.Query.Info(t.Context(), &abcitypes.RequestInfo{})
	require.Error(t, err)
	require.ErrorContains(t, context.Cause(running), "lost the application")
	_, err = conns.Mempool.CheckTx(t.Context(), &abcitypes.RequestCheckTx{})
	require.Error(t, err)
}
