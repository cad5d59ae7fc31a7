package rpc

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"

	results "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/cometbft/cometbft/types"
)

const submitMethod = "broadcast_tx_async"

// plainID matches the ids that CometBFT echoes byte for byte.
var plainID = regexp.MustCompile(`^(0|-?[1-9][0-9]{0,14}|"[\w-]{0,64}")$`)

// submitter answers requests that only submit transactions. CometBFT's handler
// decodes each by reflection, several times over, which under load takes a fifth of
// a node's time. Whatever is not in the usual form goes to that handler.
type submitter struct {
	submit func(*rpctypes.Context, types.Tx) (*results.ResultBroadcastTx, error)
	next   http.Handler
}

type submission struct {
	JSONRPC string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Method  string          `json:"method"`
	Params  json.RawMessage `json:"params"`
	tx      types.Tx
}

func (s submitter) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	calls := parseSubmissions(peekBody(r))
	if calls == nil {
		s.next.ServeHTTP(w, r)
		return
	}
	answer := make([]byte, 0, 192*len(calls))
	for _, call := range calls {
		answer = s.appendAnswer(append(answer, ','), call)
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

func (s submitter) appendAnswer(answer []byte, call submission) []byte {
	answer = append(append(answer, `{"jsonrpc":"2.0","id":`...), call.ID...)
	result, err := s.submit(nil, call.tx)
	if err == nil {
		return fmt.Appendf(answer, `,"result":{"code":0,"data":"","log":"","codespace":"","hash":"%X"}}`, []byte(result.Hash))
	}
	failure, _ := json.Marshal(rpctypes.RPCInternalError(nil, err).Error) // strings and a number always encode
	return append(append(append(answer, `,"error":`...), failure...), '}')
}

// parseSubmissions returns nil unless every call is a plain submission.
func parseSubmissions(body []byte) []submission {
	count := bytes.Count(body, []byte(submitMethod))
	// Few other objects may be there, or a short body could decode to a long list.
	if count == 0 || bytes.Count(body, []byte(",")) > 4*count {
		return nil
	}
	calls := make([]submission, 1, count)
	var err error
	if body[0] == '[' {
		err = json.Unmarshal(body, &calls)
	} else {
		err = json.Unmarshal(body, &calls[0])
	}
	if err != nil || len(calls) == 0 {
		return nil
	}
	for i := range calls {
		call := &calls[i]
		if call.tx = txParam(call.Params); call.tx == nil || call.Method != submitMethod || !plainID.Match(call.ID) {
			return nil
		}
	}
	return calls
}

func txParam(params []byte) types.Tx {
	for _, form := range [][2]string{{`["`, `"]`}, {`{"tx":"`, `"}`}} {
		rest, starts := bytes.CutPrefix(params, []byte(form[0]))
		text, ends := bytes.CutSuffix(rest, []byte(form[1]))
		if starts && ends {
			if tx, err := base64.StdEncoding.AppendDecode(nil, text); err == nil {
				return tx
			}
		}
	}
	return nil
}
