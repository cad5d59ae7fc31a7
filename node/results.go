package node

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/golang/snappy"

	"github.com/linsbft/linsbft/internal/driver/execution"
)

const (
	// Packed results start with a zero, as no protobuf message does, and then their version.
	// Version 2 is package database's reference to a file.
	packedMark, packedVersion = 0, 1
	resultsPrefix             = "abciResponsesKey:"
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
	// recycle says that the database copies what it is given, so buffers can be used again.
	recycle bool
}

// resultBuffers spare each block an allocation of megabytes.
var resultBuffers = sync.Pool{New: func() any { return new([]byte) }}

// buffer returns size bytes that the caller may use until it calls release.
func (s singleResults) buffer(size int) (buffer []byte, release func()) {
	if !s.recycle || size == 0 {
		return make([]byte, size), func() {}
	}
	held := resultBuffers.Get().(*[]byte)
	*held = slices.Grow((*held)[:0], size)[:size]
	return *held, func() { resultBuffers.Put(held) }
}

// LoadValidatorsFast keeps the wrapper from hiding that method.
func (s singleResults) LoadValidatorsFast(height int64) (*types.ValidatorSet, error) {
	return execution.LoadPowers(s.Store, height)
}

func (s singleResults) SaveFinalizeBlockResponse(height int64, response *abcitypes.ResponseFinalizeBlock) error {
	size, packedRoom := response.Size(), 0
	if most := snappy.MaxEncodedLen(size); s.pack && most > 0 {
		packedRoom = 2 + most
	}
	buffer, release := s.buffer(size + packedRoom)
	defer release()
	encoded, packed := buffer[:size], buffer[size:]
	if _, err := response.MarshalToSizedBuffer(encoded); err != nil {
		return err
	}
	if packedRoom > 0 {
		encoded = append(append(packed[:0], packedMark, packedVersion), snappy.Encode(packed[2:], encoded)...)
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
func resultsKey(height int64) []byte { return fmt.Appendf(nil, "%s%d", resultsPrefix, height) }
