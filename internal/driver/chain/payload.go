package chain

import (
	"crypto/sha256"
	"sync"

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

// PayloadOf returns the payload that a stored block came from, unless that held
// evidence or was rejected. framed is true in compatible mode.
func PayloadOf(block *types.Block, framed bool) (*Payload, error) {
	content := &pb.Payload{Txs: block.Txs.ToSliceOfBytes()}
	if framed {
		var err error
		if content.Frame, err = FrameOf(block); err != nil {
			return nil, err
		}
	}
	return NewPayload(content, nil)
}
