package chain

import (
	"bytes"
	"errors"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/rescue"
	"github.com/linsbft/linsbft/internal/limits"
)

// Block is a CometBFT block with what storing it takes.
type Block struct {
	*types.Block
	Parts *types.PartSet
	ID    types.BlockID
	// Keys are those of the transactions, or nil if they are not at hand.
	Keys []types.TxKey
}

// NewBlock splits and hashes a block.
func NewBlock(block *types.Block) (*Block, error) {
	parts, err := block.MakePartSet(types.BlockPartSizeBytes)
	if err != nil {
		return nil, err
	}
	return &Block{Block: block, Parts: parts, ID: types.BlockID{Hash: block.Hash(), PartSetHeader: parts.Header()}}, nil
}

// FrameOf encodes a block without its transactions.
func FrameOf(block *types.Block) ([]byte, error) {
	encoded, err := block.ToProto()
	if err != nil {
		return nil, err
	}
	encoded.Data.Txs = nil
	return encoded.Marshal()
}

// BlockOf rebuilds the CometBFT block that a payload holds in compatible mode.
func BlockOf(p *Payload) (*Block, error) {
	encoded, err := limits.DecodeBlock(p.Frame)
	if err != nil {
		return nil, err
	}
	encoded.Data.Txs = p.Txs
	block, err := OpenBlock(encoded)
	if err != nil {
		return nil, err
	}
	// Peers are later served the payload from the stored block, so the two must match to the byte.
	if frame, err := FrameOf(block.Block); err != nil || !bytes.Equal(frame, p.Frame) {
		return nil, errors.New("the block is not encoded canonically")
	}
	return block, nil
}

// OpenBlock checks the form of a block from a peer. A panic in CometBFT's checks is that block's fault.
func OpenBlock(encoded *cmtproto.Block) (opened *Block, err error) {
	err = rescue.Do("opening the block", func() error {
		block, err := types.BlockFromProto(encoded)
		if err == nil {
			opened, err = NewBlock(block)
		}
		return err
	})
	return opened, err
}
