package app

import (
	"context"
	"net"
	"testing"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"
	"github.com/stretchr/testify/require"
)

func TestCallsFailOnceASocketHasBroken(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	const connections = 4
	lost := make(chan error, connections)
	target := Target{Address: listener.Addr().String(), Transport: "socket"}
	conns, err := Connect(t.Context(), target, proxy.NopMetrics(), log.NewNopLogger(), func(err error) { lost <- err })
	require.NoError(t, err)
	defer conns.Close()
	for range connections {
		conn, err := listener.Accept()
		require.NoError(t, err)
		require.NoError(t, conn.Close())
		require.ErrorContains(t, <-lost, "EOF")
	}

	ctx := context.Background()
	_, err = conns.Consensus.ProcessProposal(ctx, &abcitypes.RequestProcessProposal{})
	require.ErrorContains(t, err, "EOF")
	_, err = conns.Query.Info(ctx, &abcitypes.RequestInfo{})
	require.ErrorContains(t, err, "EOF")
	_, err = conns.Snapshot.ListSnapshots(ctx, &abcitypes.RequestListSnapshots{})
	require.ErrorContains(t, err, "EOF")
	require.ErrorContains(t, conns.Mempool.Flush(ctx), "EOF")
	for err = nil; err == nil; { // the client's queue takes some first
		_, err = conns.Mempool.CheckTxAsync(ctx, &abcitypes.RequestCheckTx{})
	}
	require.ErrorContains(t, err, "EOF")
}
