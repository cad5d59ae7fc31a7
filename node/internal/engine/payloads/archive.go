package payloads

import (
	"errors"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Archive finds a payload wherever this node has it.
type Archive struct {
	Pool *Pool
	// Kept reads the chain store, and Stored reads CometBFT's block store.
	Kept   func(height int64) (*pb.Payload, error)
	Stored func(height int64) (*chain.Payload, error)
}

// Find returns nil if the payload is neither in memory nor on disk.
func (a Archive) Find(key Key) (*chain.Payload, error) {
	if payload := a.Pool.Get(key); payload != nil {
		return payload, nil
	}
	var payload *chain.Payload
	kept, err := a.Kept(key.Height)
	if errors.Is(err, store.ErrNotStored) {
		payload, err = a.Stored(key.Height)
	} else if err == nil {
		payload, err = chain.NewPayload(kept, nil)
	}
	if payload == nil || string(payload.Hash) != key.Hash {
		return nil, err
	}
	return payload, nil
}
