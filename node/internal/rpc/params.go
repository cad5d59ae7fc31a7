package rpc

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"

	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
)

// maxTrustedLength is the most that is set aside for a body on its header's word.
const maxTrustedLength = 64 << 10

// peekBody reads a POST's body, which the server has limited, and leaves it for
// the next handler. A body that fails is nil, and fails again for that handler.
func peekBody(r *http.Request) []byte {
	if r.Method != http.MethodPost || r.URL.Path != "/" {
		return nil
	}
	buffer := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), maxTrustedLength)+bytes.MinRead))
	_, err := buffer.ReadFrom(r.Body)
	body := buffer.Bytes()
	r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body), r.Body))
	if err != nil {
		return nil
	}
	return body
}

// optionalParams gives empty params to calls that have none. JSON-RPC allows
// that, but CometBFT's handler panics if the route has any, even optional ones.
func optionalParams(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body := peekBody(r); bytes.Count(body, []byte(`"params"`)) < bytes.Count(body, []byte(`"method"`)) {
			r.Body = io.NopCloser(bytes.NewReader(withParams(body)))
		}
		next.ServeHTTP(w, r)
	})
}

func withParams(body []byte) []byte {
	var calls []rpctypes.RPCRequest
	if json.Unmarshal(body, &calls) != nil {
		if calls = make([]rpctypes.RPCRequest, 1); json.Unmarshal(body, &calls[0]) != nil {
			return body
		}
	}
	for i := range calls {
		if len(calls[i].Params) == 0 {
			calls[i].Params = json.RawMessage("{}")
		}
	}
	completed, err := json.Marshal(calls)
	if err != nil {
		return body
	}
	return completed
}
