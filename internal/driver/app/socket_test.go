package app

import (
	"bytes"
	"context"
	"errors"
	"net"
	"path/filepath"
	"sync"
	"testing"

	"github.com/cometbft/cometbft/abci/server"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"
	"github.com/stretchr/testify/assert"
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
	_, err = conns.Mempool.CheckTxAsync(ctx, &abcitypes.RequestCheckTx{})
	require.ErrorContains(t, err, "EOF")
}

// scriptedSocket returns a client whose application reads a call and its flush, and then does as told.
func scriptedSocket(t *testing.T, act func(*socket, net.Conn)) *socket {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	client, err := dialSocket(listener.Addr().String(), func(error) {})
	require.NoError(t, err)
	conn, err := listener.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, errors.Join(client.Close(), conn.Close())) })
	go func() {
		for range 2 {
			assert.NoError(t, abcitypes.ReadMessage(conn, &abcitypes.Request{}))
		}
		act(client, conn)
	}()
	return client
}

func TestAWaitingCallFailsWithTheCause(t *testing.T) {
	reply := func(responses ...*abcitypes.Response) func(*socket, net.Conn) {
		return func(_ *socket, conn net.Conn) {
			for _, response := range responses {
				assert.NoError(t, abcitypes.WriteMessage(response, conn))
			}
		}
	}
	for cause, act := range map[string]func(*socket, net.Conn){
		"out of disk":           reply(abcitypes.ToResponseException("out of disk")),
		"*types.Response_Echo":  reply(abcitypes.ToResponseEcho(""), abcitypes.ToResponseFlush()),
		"*types.Response_Flush": reply(abcitypes.ToResponseFlush()),
		"with <nil>":            reply(&abcitypes.Response{}),
		"is closed":             func(client *socket, _ net.Conn) { assert.NoError(t, client.Close()) },
	} {
		client := scriptedSocket(t, act)
		_, err := client.Commit(t.Context(), &abcitypes.RequestCommit{})
		require.ErrorContains(t, err, cause)
		require.ErrorContains(t, client.Error(), cause)
	}
}

func TestAnAnswerOfTheWrongKindReachesNoCallback(t *testing.T) {
	client := scriptedSocket(t, func(_ *socket, conn net.Conn) {
		var answers bytes.Buffer
		assert.NoError(t, abcitypes.WriteMessage(abcitypes.ToResponseEcho(""), &answers))
		assert.NoError(t, abcitypes.WriteMessage(abcitypes.ToResponseFlush(), &answers))
		_, err := answers.WriteTo(conn)
		assert.NoError(t, err)
	})
	client.SetResponseCallback(func(_ *abcitypes.Request, r *abcitypes.Response) { assert.Nil(t, r.GetEcho()) })
	check, err := client.CheckTxAsync(t.Context(), &abcitypes.RequestCheckTx{})
	require.NoError(t, err)
	require.ErrorContains(t, client.Flush(t.Context()), "*types.Response_Echo")
	check.Wait()
	require.Nil(t, check.Response)
}

// echoing answers a query and a check with their own bytes.
type echoing struct{ abcitypes.BaseApplication }

func (echoing) Query(_ context.Context, r *abcitypes.RequestQuery) (*abcitypes.ResponseQuery, error) {
	return &abcitypes.ResponseQuery{Value: r.Data}, nil
}

func (echoing) CheckTx(_ context.Context, r *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	return &abcitypes.ResponseCheckTx{Data: r.Tx}, nil
}

func TestCallersOfOneSocketGetTheirOwnAnswers(t *testing.T) {
	address := "unix://" + filepath.Join(t.TempDir(), "s")
	remote := server.NewSocketServer(address, echoing{})
	require.NoError(t, remote.Start())
	defer func() { require.NoError(t, remote.Stop()) }()
	client, err := dialSocket(address, func(error) {})
	require.NoError(t, err)
	defer client.Close()
	var callers sync.WaitGroup
	for caller := range 8 {
		callers.Go(func() {
			for i := range 20 {
				data := bytes.Repeat([]byte{byte(caller)}, 1+i*socketBufferBytes/8)
				check, err := client.CheckTxAsync(t.Context(), &abcitypes.RequestCheckTx{Tx: data})
				query, queryErr := client.Query(t.Context(), &abcitypes.RequestQuery{Data: data})
				if assert.NoError(t, errors.Join(err, queryErr)) {
					assert.Equal(t, data, query.Value)
					assert.Equal(t, data, check.Response.GetCheckTx().Data)
				}
			}
		})
	}
	callers.Wait()

	heard := make(chan []byte, 1)
	client.SetResponseCallback(func(_ *abcitypes.Request, r *abcitypes.Response) {
		if r.GetCheckTx() != nil {
			heard <- r.GetCheckTx().Data
		}
	})
	_, err = client.CheckTxAsync(t.Context(), &abcitypes.RequestCheckTx{Tx: []byte("without a flush")})
	require.NoError(t, err)
	require.Equal(t, "without a flush", string(<-heard))
}
