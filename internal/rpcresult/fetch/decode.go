package fetch

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/limits"
)

// Two bytes of JSON can decode to a struct of hundreds, so the parts are counted first.
// CometBFT's types have long keys and hashes, and so far fewer parts than this allows.
const (
	bytesPerValue  = 16
	bytesPerObject = 64
	// grace is how many more of each any answer may have.
	grace = 1 << 10
	// maxValues bounds an answer however long. It holds the most evidence that a block can have.
	maxValues = limits.MaxCometEvidenceBytes / 3
)

func weigh(text []byte) error {
	values, objects := bytes.Count(text, []byte(",")), bytes.Count(text, []byte("{"))
	if values > min(grace+len(text)/bytesPerValue, maxValues) || objects > min(grace+len(text)/bytesPerObject, maxValues/3) {
		return fmt.Errorf("the answer has too many parts: %d objects and %d values in %d bytes", objects, values, len(text))
	}
	return nil
}

// open reads an answer's result with encoding/json. R must hold no list.
func open[R any](body []byte) (result R, _ error) {
	var envelope struct {
		Result R
		Error  *struct{ Message, Data string }
	}
	if err := json.Unmarshal(body, &envelope); err != nil {
		return result, fmt.Errorf("the answer is not JSON-RPC: %.200q", err.Error())
	}
	if e := envelope.Error; e != nil {
		return result, fmt.Errorf("the server says %.300q", e.Message+": "+e.Data)
	}
	return envelope.Result, nil
}

func decode[T any](body []byte) (*T, error) {
	text, err := open[json.RawMessage](body)
	if err != nil {
		return nil, err
	}
	result := new(T)
	return result, decodePart(text, result)
}

func decodePart[T any](text []byte, into *T) (err error) {
	defer malformed(&err)
	if err := weigh(text); err != nil {
		return err
	}
	if err := cmtjson.Unmarshal(text, into); err != nil {
		return fmt.Errorf("the answer is malformed: %.200q", err.Error())
	}
	return nil
}

// decodeBlock takes the transactions apart from the rest, since only they may be many and short.
func decodeBlock(body []byte) (*types.Block, error) {
	result, err := open[struct {
		Block struct {
			Header, Evidence json.RawMessage
			LastCommit       json.RawMessage `json:"last_commit"`
			Data             struct{ Txs txList }
		}
	}](body)
	if err != nil {
		return nil, err
	}
	parts := result.Block
	block := &types.Block{Data: types.Data{Txs: types.Txs(parts.Data.Txs)}}
	return block, errors.Join(decodePart(parts.Header, &block.Header), decodePart(parts.Evidence, &block.Evidence), decodePart(parts.LastCommit, &block.LastCommit))
}

type txList []types.Tx

func (l *txList) UnmarshalJSON(text []byte) error {
	count := bytes.Count(text, []byte(",")) + 1
	if count > limits.MaxTxs {
		return fmt.Errorf("more than %d transactions", limits.MaxTxs)
	}
	// Otherwise each entry of another kind would cost an error.
	if quotes := bytes.Count(text, []byte(`"`)) + 2*bytes.Count(text, []byte("null")); count > 1 && quotes < 2*count {
		return errors.New("a transaction is not a string")
	}
	*l = make(txList, 0, count)
	return json.Unmarshal(text, (*[]types.Tx)(l))
}

// malformed is deferred around CometBFT's types, which panic on values such as a short key.
func malformed(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("the answer is malformed: %.200q", fmt.Sprint(cause))
	}
}
