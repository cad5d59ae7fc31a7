package rpc

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/cometbft/cometbft/libs/log"
	results "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/rpc/jsonrpc/server"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

const (
	byPosition = `{"jsonrpc":"2.0","id":7,"method":"broadcast_tx_async","params":["YT0x"]}`
	byName     = `{"jsonrpc":"2.0","id":"x-1","method":"broadcast_tx_async","params":{"tx":"ZnVsbA=="}}`
)

var usual = []string{byPosition, byName, "[" + byPosition + "]", "[" + byPosition + "," + byName + "]"}

func TestUsualSubmissionsTakeTheShortWay(t *testing.T) {
	for _, body := range usual {
		require.NotEmpty(t, parseSubmissions([]byte(body)), body)
	}
}

func TestACallMayLeaveOutItsParams(t *testing.T) {
	mux := http.NewServeMux()
	latest := func(_ *rpctypes.Context, height *int64) (bool, error) { return height == nil, nil }
	server.RegisterRPCFuncs(mux, map[string]*server.RPCFunc{"latest": server.NewRPCFunc(latest, "height")}, log.NewNopLogger())
	const bare, answer = `{"jsonrpc":"2.0","id":1,"method":"latest"}`, `{"jsonrpc":"2.0","id":1,"result":true}`
	for body, want := range map[string]string{
		bare: answer,
		"[" + bare + `,{"jsonrpc":"2.0","id":"b","method":"latest","params":["5"]}]`: "[" + answer + `,{"jsonrpc":"2.0","id":"b","result":false}]`,
	} {
		recorder := httptest.NewRecorder()
		optionalParams(mux).ServeHTTP(recorder, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)))
		require.JSONEq(t, want, recorder.Body.String())
	}
}

// Whatever the body, the answer and the transactions submitted are those of CometBFT's own handler.
func FuzzSubmitter(f *testing.F) {
	for _, body := range usual {
		f.Add(body)
	}
	f.Add("[" + byPosition + `,{"jsonrpc":"2.0","id":8,"method":"health"}]`)
	f.Add(`{"id":1.5,"method":"broadcast_tx_async","params":["YT0x"]}`)
	f.Add(`{"method":"broadcast_tx_async","params":["YT0x", 1]}`)

	var submitted types.Txs
	submit := func(_ *rpctypes.Context, tx types.Tx) (*results.ResultBroadcastTx, error) {
		if submitted = append(submitted, tx); string(tx) == "full" {
			return nil, errors.New(`the "mempool" is <full>`)
		}
		return &results.ResultBroadcastTx{Hash: tx.Hash()}, nil
	}
	mux := http.NewServeMux()
	stock := server.RecoverAndLogHandler(mux, log.NewNopLogger())
	server.RegisterRPCFuncs(mux, map[string]*server.RPCFunc{submitMethod: server.NewRPCFunc(submit, "tx")}, log.NewNopLogger())
	post := func(handler http.Handler, body string) (*httptest.ResponseRecorder, types.Txs) {
		submitted = nil
		recorder := httptest.NewRecorder()
		handler.ServeHTTP(recorder, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)))
		return recorder, submitted
	}
	f.Fuzz(func(t *testing.T, body string) {
		want, wantTxs := post(optionalParams(stock), body)
		got, gotTxs := post(submitter{submit, optionalParams(stock)}, body)
		require.Equal(t, want.Code, got.Code)
		require.Equal(t, want.Body.String(), got.Body.String())
		require.Equal(t, wantTxs, gotTxs)
	})
}
