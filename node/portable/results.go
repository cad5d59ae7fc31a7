package portable

import (
	"fmt"
	"sync"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/execution"
)

const resultsPrefix = "abciResponsesKey:"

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

// resultsEncoders spare each block an allocation of megabytes.
var resultsEncoders = sync.Pool{New: func() any { return new(resultsEncoder) }}

// LoadValidatorsFast keeps the wrapper from hiding that method.
func (s singleResults) LoadValidatorsFast(height int64) (*types.ValidatorSet, error) {
	return execution.LoadPowers(s.Store, height)
}

func (s singleResults) SaveFinalizeBlockResponse(height int64, response *abcitypes.ResponseFinalizeBlock) error {
	encoder := resultsEncoders.Get().(*resultsEncoder)
	if s.recycle {
		defer resultsEncoders.Put(encoder)
	}
	encode := encoder.encode
	if s.pack {
		encode = encoder.pack
	}
	encoded, err := encode(response)
	if err != nil {
		return err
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

// resultsKey is where CometBFT's store looks for a height's results.
func resultsKey(height int64) []byte { return fmt.Appendf(nil, "%s%d", resultsPrefix, height) }
