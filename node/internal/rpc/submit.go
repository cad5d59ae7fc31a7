package rpc

import (
	"encoding/json"
	"net/http"

	results "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/cometbft/cometbft/types"
)

// usualAnswerBytes is about the length of the answer to one call.
const usualAnswerBytes = 168

type submitFunc func(*rpctypes.Context, types.Tx) (*results.ResultBroadcastTx, error)

// submitter answers requests that only submit transactions. CometBFT's handler
// decodes each by reflection, several times over, which under load takes a fifth of
// a node's time. Whatever is not in the usual form goes to that handler.
type submitter struct {
	async, sync submitFunc
	next        http.Handler
}

func (s submitter) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	calls := parseSubmissions(peekBody(r))
	if calls == nil {
		s.next.ServeHTTP(w, r)
		return
	}
	ctx := &rpctypes.Context{HTTPReq: r}
	answer := make([]byte, 0, usualAnswerBytes*len(calls))
	for _, call := range calls {
		answer = s.appendAnswer(append(answer, ','), ctx, call)
	}
	if len(calls) == 1 {
		answer = answer[1:] // as CometBFT does, even for a batch of one
	} else {
		answer = append(answer, ']')
		answer[0] = '['
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(answer) // the client has gone
}

func (s submitter) appendAnswer(answer []byte, ctx *rpctypes.Context, call submission) []byte {
	submit := s.async
	if call.sync {
		submit = s.sync
	}
	answer = append(append(answer, `{"jsonrpc":"2.0","id":`...), call.id...)
	result, err := submit(ctx, call.tx)
	switch {
	case err != nil:
		failure, _ := json.Marshal(rpctypes.RPCInternalError(nil, err).Error) // strings and a number always encode
		return append(append(append(answer, `,"error":`...), failure...), '}')
	case result.Code != 0 || len(result.Data) > 0 || result.Log != "" || result.Codespace != "":
		verdict, _ := json.Marshal(result) // as above
		return append(append(append(answer, `,"result":`...), verdict...), '}')
	}
	answer = append(answer, `,"result":{"code":0,"data":"","log":"","codespace":"","hash":"`...)
	const digits = "0123456789ABCDEF"
	for _, b := range result.Hash {
		answer = append(answer, digits[b>>4], digits[b&15])
	}
	return append(answer, `"}}`...)
}
