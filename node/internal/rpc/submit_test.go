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
	refused    = `{"method": "broadcast_tx_sync", "params": { "tx": "YmFk" }, "id": -1}` + "\n"
)

var usual = []string{
	byPosition, byName, refused, "[" + byPosition + "]", "[" + byPosition + "," + byName + "]", " [ " + refused + ", " + byPosition + "]",
}

// nearMisses are edits that take a usual body off the short way, or nearly so.
var nearMisses = [][2]string{
	{`:7`, `:07`}, {`:7`, `:-0`}, {`:7`, `:0`}, {`:7`, `:-`}, {`:7`, `:7e1`}, {`:7`, `:9007199254740993`}, {`:7`, `:null`},
	{`:7`, `:""`}, {`:7`, `:"<"`}, {`:7`, `:"a\"b"`}, {`:7`, `:7,"id":8`}, {`"id":7,`, ``}, {`"id"`, `"ID"`}, {`"2.0"`, `2`},
	{`YT0x`, ``}, {`YT0x`, "YT\n0x"}, {`YT0x`, "YT0x\r\n\r\n"}, {`YT0x`, `YT0\u0078`}, {`YT0x`, `YT0`}, {`YT0x`, `YR==`},
	{`"]`, `"}`}, {`]}`, `],}`}, {`]}`, `]}}`}, {`]}`, `]},`}, {`]}`, `]`}, {`_async`, `_commit`}, {`_async`, `_sync`}, {`{`, `[{`},
	{`:7`, `:-999999999999999`}, {`:7`, `:7.0`}, {`:7`, `:"é"`}, {`YT0x`, `====`}, {`YT0x`, `YQ==YQ==`}, {`YT0x`, "YQ=\n="},
	{`["YT0x"]`, `{"TX":"YT0x"}`}, {`["YT0x"]`, `{"tx":"YT0x","tx":"YmFk"}`}, {`]}`, `],"Params":["YmFk"]}`}, {`{`, "\ufeff{"},
}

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
	for _, edit := range nearMisses {
		f.Add(strings.Replace(byPosition, edit[0], edit[1], 1))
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
	check := func(ctx *rpctypes.Context, tx types.Tx) (*results.ResultBroadcastTx, error) {
		if submitted = append(submitted, types.Tx(syncMethod), tx); string(tx) == "bad" {
			return &results.ResultBroadcastTx{Code: 3, Data: []byte{0xab}, Log: "<a> \xff\n", Codespace: "sdk", Hash: tx.Hash()}, nil
		}
		return &results.ResultBroadcastTx{Hash: tx.Hash()}, ctx.Context().Err()
	}
	mux := http.NewServeMux()
	stock := server.RecoverAndLogHandler(mux, log.NewNopLogger())
	server.RegisterRPCFuncs(mux, map[string]*server.RPCFunc{
		asyncMethod: server.NewRPCFunc(submit, "tx"), syncMethod: server.NewRPCFunc(check, "tx"),
	}, log.NewNopLogger())
	post := func(handler http.Handler, body string) (*httptest.ResponseRecorder, types.Txs) {
		submitted = nil
		recorder := httptest.NewRecorder()
		handler.ServeHTTP(recorder, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)))
		return recorder, submitted
	}
	f.Fuzz(func(t *testing.T, body string) {
		want, wantTxs := post(optionalParams(stock), body)
		got, gotTxs := post(submitter{submit, check, optionalParams(stock)}, body)
		require.Equal(t, want.Code, got.Code)
		for _, name := range []string{"Content-Type", "Cache-Control"} {
			require.Equal(t, want.Header().Values(name), got.Header().Values(name))
		}
		require.Equal(t, want.Body.String(), got.Body.String())
		require.Equal(t, wantTxs, gotTxs)
	})
}
