package node

import (
	"bytes"
	"errors"
	"fmt"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/golang/snappy"
)

const (
	// Packed results start with a zero, as no protobuf message does, and then their version.
	packedMark, packedVersion = 0, 1
	// maxPackRatio is above anything that snappy achieves.
	maxPackRatio = 32
)

// singleResults stores a block's results once. CometBFT stores a second copy of
// the latest for its crash recovery, and takes a chain back only after a clean halt.
type singleResults struct {
	sm.Store
	db dbm.DB
	// pack compresses results before the database copies them about. CometBFT cannot read those.
	pack bool
}

func (s singleResults) SaveFinalizeBlockResponse(height int64, response *abcitypes.ResponseFinalizeBlock) error {
	encoded, err := response.Marshal()
	if err != nil {
		return err
	}
	if s.pack && snappy.MaxEncodedLen(len(encoded)) > 0 {
		encoded = append([]byte{packedMark, packedVersion}, snappy.Encode(nil, encoded)...)
	}
	return s.db.SetSync(resultsKey(height), encoded)
}

func (s singleResults) LoadFinalizeBlockResponse(height int64) (*abcitypes.ResponseFinalizeBlock, error) {
	if !s.pack {
		return s.Store.LoadFinalizeBlockResponse(height) // it knows the formats of older chains
	}
	return s.load(height, s.Store.LoadFinalizeBlockResponse)
}

func (s singleResults) LoadLastFinalizeBlockResponse(height int64) (*abcitypes.ResponseFinalizeBlock, error) {
	return s.load(height, s.Store.LoadLastFinalizeBlockResponse) // results may have been discarded until now
}

// load decodes for itself, since CometBFT takes results without an app hash for ones in an older format.
func (s singleResults) load(
	height int64, otherwise func(int64) (*abcitypes.ResponseFinalizeBlock, error),
) (*abcitypes.ResponseFinalizeBlock, error) {
	encoded, err := s.db.Get(resultsKey(height))
	if err != nil || encoded == nil {
		return otherwise(height)
	}
	response := &abcitypes.ResponseFinalizeBlock{}
	if encoded, err = unpack(encoded); err == nil {
		err = response.Unmarshal(encoded)
	}
	if err != nil {
		return nil, fmt.Errorf("the stored results of height %d: %w", height, err)
	}
	return response, nil
}

func unpack(stored []byte) ([]byte, error) {
	rest, packed := bytes.CutPrefix(stored, []byte{packedMark})
	if !packed {
		return stored, nil
	}
	rest, known := bytes.CutPrefix(rest, []byte{packedVersion})
	if !known {
		return nil, fmt.Errorf("they are not in format version %d", packedVersion)
	}
	if size, err := snappy.DecodedLen(rest); err != nil || size > maxPackRatio*len(rest) {
		return nil, errors.New("they are damaged")
	}
	return snappy.Decode(nil, rest)
}

// resultsKey is where CometBFT's store looks for a height's results.
func resultsKey(height int64) []byte { return fmt.Appendf(nil, "abciResponsesKey:%d", height) }
