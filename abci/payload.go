package abci

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Payload is the content of one ABCI block. Do not change it.
type Payload struct {
	*pb.Payload
	// Encoded is what Hash is taken over.
	Encoded []byte
	Hash    []byte

	keysOnce sync.Once
	keys     []types.TxKey
	// checked is the block in it once that has passed against the state. The executor's lock guards it.
	checked *fullBlock
}

// NewPayload hashes a payload. keys are its transactions' keys, or nil if they are not at hand.
func NewPayload(content *pb.Payload, keys []types.TxKey) (*Payload, error) {
	encoded, err := content.Marshal()
	if err != nil {
		return nil, err
	}
	hash := sha256.Sum256(encoded)
	return &Payload{Payload: content, Encoded: encoded, Hash: hash[:], keys: keys}, nil
}

// Keys returns the key of each transaction.
func (p *Payload) Keys() []types.TxKey {
	p.keysOnce.Do(func() {
		if len(p.keys) == len(p.Txs) {
			return
		}
		p.keys = make([]types.TxKey, len(p.Txs))
		for i, tx := range p.Txs {
			p.keys[i] = types.Tx(tx).Key()
		}
	})
	return p.keys
}

// fullBlock is a CometBFT block with what storing it takes.
type fullBlock struct {
	*types.Block
	parts *types.PartSet
	id    types.BlockID
}

func newFullBlock(block *types.Block) (*fullBlock, error) {
	parts, err := block.MakePartSet(types.BlockPartSizeBytes)
	if err != nil {
		return nil, err
	}
	return &fullBlock{block, parts, types.BlockID{Hash: block.Hash(), PartSetHeader: parts.Header()}}, nil
}

// frameOf encodes a block without its transactions.
func frameOf(block *types.Block) ([]byte, error) {
	encoded, err := block.ToProto()
	if err != nil {
		return nil, err
	}
	encoded.Data.Txs = nil
	return encoded.Marshal()
}

// block rebuilds the CometBFT block that a payload holds in compatible mode.
func (p *Payload) block() (*fullBlock, error) {
	var encoded cmtproto.Block
	if err := encoded.Unmarshal(p.Frame); err != nil {
		return nil, fmt.Errorf("decoding the block: %w", err)
	}
	encoded.Data.Txs = p.Txs
	block, err := types.BlockFromProto(&encoded)
	if err != nil {
		return nil, err
	}
	// Peers are later served the payload from the stored block, so the two must match to the byte.
	if frame, err := frameOf(block); err != nil || !bytes.Equal(frame, p.Frame) {
		return nil, errors.New("the block is not encoded canonically")
	}
	return newFullBlock(block)
}

// PayloadOf returns the payload that a stored block came from, unless that held
// evidence or was rejected. framed is true in compatible mode.
func PayloadOf(block *types.Block, framed bool) (*Payload, error) {
	content := &pb.Payload{Txs: block.Txs.ToSliceOfBytes()}
	if framed {
		var err error
		if content.Frame, err = frameOf(block); err != nil {
			return nil, err
		}
	}
	return NewPayload(content, nil)
}
