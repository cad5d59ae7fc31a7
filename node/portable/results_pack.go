package portable

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/golang/snappy"
)

const (
	// Packed results start with a zero, as no protobuf message does, and then their version.
	// Version 2 is package database's reference to a file.
	packedMark, packedVersion = 0, 1
	// maxPackRatio is above anything that snappy achieves.
	maxPackRatio = 32
	// resultsPerPiece keeps a piece of ordinary results in the processor's cache.
	resultsPerPiece = 128
)

// resultsEncoder keeps its memory, so what it returns is good until the next call.
type resultsEncoder struct{ plain, piece, packed []byte }

// sized returns size bytes, in buffer if they fit. Unlike slices.Grow, it copies nothing.
func sized(buffer []byte, size int) []byte {
	if buffer == nil || cap(buffer) < size {
		return make([]byte, size, size+size/4)
	}
	return buffer[:size]
}

func (e *resultsEncoder) encode(response *abcitypes.ResponseFinalizeBlock) ([]byte, error) {
	e.plain = sized(e.plain, response.Size())
	_, err := response.MarshalToSizedBuffer(e.plain)
	return e.plain, err
}

// pack never holds the whole encoding. Protobuf messages merge when they are joined,
// and so do snappy blocks, once their lengths are replaced by the sum.
func (e *resultsEncoder) pack(response *abcitypes.ResponseFinalizeBlock) ([]byte, error) {
	const headRoom = 2 + binary.MaxVarintLen32
	rest := *response
	rest.TxResults = nil
	pieces := []abcitypes.ResponseFinalizeBlock{rest}
	for results := range slices.Chunk(response.TxResults, resultsPerPiece) {
		pieces = append(pieces, abcitypes.ResponseFinalizeBlock{TxResults: results})
	}
	e.packed = sized(e.packed, headRoom)
	var total uint64
	for i := range pieces {
		plain, err := e.encode(&pieces[i])
		if err != nil {
			return nil, err
		}
		if total += uint64(len(plain)); total > math.MaxInt32 {
			return e.encode(response) // too long for snappy
		}
		e.piece = snappy.Encode(e.piece[:cap(e.piece)], plain)
		_, lengthBytes := binary.Uvarint(e.piece)
		e.packed = append(e.packed, e.piece[lengthBytes:]...)
	}
	head := binary.AppendUvarint([]byte{packedMark, packedVersion}, total)
	packed := e.packed[headRoom-len(head):]
	copy(packed, head)
	return packed, nil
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
