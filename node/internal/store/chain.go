// Package store keeps the consensus chain, the journal of votes and the DKG secrets on disk.
package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"

	dbm "github.com/cometbft/cometbft-db"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// chainVersion 2 may hold blocks and proofs of protocol version 2. Otherwise 1 is the same.
const chainVersion = 2

// The first byte of each key.
const (
	metaKey     = 'm'
	tipKey      = 't'
	blockKey    = 'b' // by consensus height
	epochKey    = 'e' // by number
	carrierKey  = 'c' // by ABCI height: the consensus height that carries it
	payloadKey  = 'p' // by ABCI height
	commitKey   = 'k' // by ABCI height
	cachedEpoch = 8
)

// ErrNotStored means that a block has been pruned or is not final yet.
var ErrNotStored = errors.New("not stored")

// Chain holds the final consensus blocks, without the payloads that CometBFT's
// block store holds. One goroutine may write while others read.
type Chain struct {
	db     dbm.DB
	chain  consensus.Chain
	meta   atomic.Pointer[nodepb.ChainMeta]
	epochs *lru.Cache[uint64, *consensus.Epoch]
}

type message interface {
	Marshal() ([]byte, error)
	Unmarshal([]byte) error
}

func key(kind byte, number uint64) []byte { return binary.BigEndian.AppendUint64([]byte{kind}, number) }

// ChainName returns the database name of a chain that starts in a protocol version. A node may
// begin one, and then learn that the network began the other at the same height.
func ChainName(originVersion uint32) string {
	if originVersion == consensus.Version {
		return "chain"
	}
	return fmt.Sprintf("chain-v%d", originVersion)
}

// OpenChain opens a store. If it is new, it starts at the epoch that first gives.
func OpenChain(db dbm.DB, chain consensus.Chain, params string, first func() (*pb.EpochRecord, error)) (*Chain, error) {
	epochs, err := lru.New[uint64, *consensus.Epoch](cachedEpoch)
	if err != nil {
		return nil, err
	}
	c, meta := &Chain{db: db, chain: chain, epochs: epochs}, &nodepb.ChainMeta{}
	switch err := c.get(metaKey, 0, meta); {
	case errors.Is(err, ErrNotStored):
		return c, c.begin(params, first)
	case err != nil:
		return nil, err
	case meta.Version < 1 || meta.Version > chainVersion:
		return nil, fmt.Errorf("the chain store has format version %d; this build reads up to %d", meta.Version, chainVersion)
	case meta.Params != params:
		return nil, fmt.Errorf("the genesis file's linsbft section says %q, but this chain was made with %q", params, meta.Params)
	}
	meta.Version = chainVersion // from the next write
	c.meta.Store(meta)
	return c, nil
}

func (c *Chain) begin(params string, first func() (*pb.EpochRecord, error)) error {
	record, err := first()
	if err != nil {
		return err
	}
	opening := record.Opening.Header
	meta := &nodepb.ChainMeta{
		Version: chainVersion, Params: params, Base: opening.Height + 1, Height: opening.Height, Epoch: opening.Epoch + 1,
	}
	return c.write(meta, true, func(b dbm.Batch) error {
		return put(b, epochKey, meta.Epoch, &pb.EpochRecord{Opening: record.Opening})
	})
}

func (c *Chain) get(kind byte, number uint64, into message) error {
	value, err := c.db.Get(key(kind, number))
	if err != nil {
		return err
	}
	if value == nil {
		return ErrNotStored
	}
	if err := into.Unmarshal(value); err != nil {
		return fmt.Errorf("record %c/%d of the chain store is damaged: %w", kind, number, err)
	}
	return nil
}

func put(batch dbm.Batch, kind byte, number uint64, m message) error {
	value, err := m.Marshal()
	if err != nil {
		return err
	}
	return batch.Set(key(kind, number), append([]byte{}, value...))
}

// write applies a change and the meta record as one.
func (c *Chain) write(meta *nodepb.ChainMeta, sync bool, change func(dbm.Batch) error) error {
	batch := c.db.NewBatch()
	defer batch.Close()
	if err := errors.Join(change(batch), put(batch, metaKey, 0, meta)); err != nil {
		return err
	}
	write := batch.Write
	if sync {
		write = batch.WriteSync
	}
	if err := write(); err != nil {
		return fmt.Errorf("writing the chain store: %w", err)
	}
	c.meta.Store(meta)
	return nil
}

// Append stores final blocks and the tip above them. It does not sync: the
// journal covers whatever a vote depends on.
func (c *Chain) Append(finals []consensus.Final, tip []*pb.ChainEntry) error {
	meta, last := *c.meta.Load(), finals[len(finals)-1]
	meta.Height, meta.Epoch = last.Block.Header.Height, last.Epoch.Number()
	return c.write(&meta, false, func(b dbm.Batch) error {
		err := put(b, tipKey, 0, &pb.Chain{Entries: tip})
		for _, f := range finals {
			h := f.Block.Header
			err = errors.Join(err, put(b, blockKey, h.Height, &nodepb.FinalBlock{Proof: f.Proof, Body: f.Block.Body}))
			if len(h.PayloadHash) > 0 {
				err = errors.Join(err, b.Set(key(carrierKey, uint64(h.PayloadHeight)), binary.BigEndian.AppendUint64(nil, h.Height)))
			}
			if consensus.Closes(h) || len(h.GroupKey) > 0 {
				c.epochs.Add(f.Epoch.Number(), f.Epoch)
				err = errors.Join(err, put(b, epochKey, f.Epoch.Number(), f.Epoch.Record()))
			}
		}
		return err
	})
}

// Sync makes everything stored so far durable, if package database opened the store.
func (c *Chain) Sync() error {
	return c.write(c.meta.Load(), true, func(dbm.Batch) error { return nil })
}

// Base returns the lowest stored height.
func (c *Chain) Base() uint64 { return c.meta.Load().Base }

// Height returns the latest final height.
func (c *Chain) Height() uint64 { return c.meta.Load().Height }

// Final returns a final block, without its Epoch.
func (c *Chain) Final(height uint64) (consensus.Final, error) {
	var stored nodepb.FinalBlock
	if err := c.get(blockKey, height, &stored); err != nil {
		return consensus.Final{}, fmt.Errorf("consensus block %d: %w", height, err)
	}
	proof := stored.Proof
	if proof.GetHeader().GetHeight() != height || proof.GetChild() == nil || proof.Certificate == nil {
		return consensus.Final{}, fmt.Errorf("consensus block %d is damaged", height)
	}
	return consensus.Final{Block: &pb.Block{Header: proof.Header, Body: stored.Body}, Proof: proof}, nil
}

// Header returns a final block's header.
func (c *Chain) Header(height uint64) (*pb.Header, error) {
	f, err := c.Final(height)
	return f.Block.GetHeader(), err
}

// Carrier returns the height of the consensus block that carries an ABCI height.
func (c *Chain) Carrier(abciHeight int64) (uint64, error) {
	value, err := c.db.Get(key(carrierKey, uint64(abciHeight)))
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, ErrNotStored
	}
	return binary.BigEndian.Uint64(value), nil
}

// Epoch returns an epoch, or nil if it is not stored.
func (c *Chain) Epoch(number uint64) (*consensus.Epoch, error) {
	if epoch, ok := c.epochs.Get(number); ok {
		return epoch, nil
	}
	var record pb.EpochRecord
	if err := c.get(epochKey, number, &record); errors.Is(err, ErrNotStored) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	epoch, err := consensus.NewEpoch(c.chain, &record)
	if err != nil {
		return nil, fmt.Errorf("epoch %d in the chain store: %w", number, err)
	}
	c.epochs.ContainsOrAdd(number, epoch) // Append may just have added a newer one
	return epoch, nil
}

// KeepPayload durably stores a payload that the CometBFT block does not give back.
func (c *Chain) KeepPayload(abciHeight int64, encoded []byte) error {
	return c.db.SetSync(key(payloadKey, uint64(abciHeight)), append([]byte{}, encoded...))
}

// KeptPayload returns a payload that KeepPayload stored.
func (c *Chain) KeptPayload(abciHeight int64) (*pb.Payload, error) {
	var payload pb.Payload
	return &payload, c.get(payloadKey, uint64(abciHeight), &payload)
}

// KeepCommit durably stores the CometBFT commit of a block that a rollback removes.
func (c *Chain) KeepCommit(abciHeight int64, encoded []byte) error {
	return c.db.SetSync(key(commitKey, uint64(abciHeight)), encoded)
}

// KeptCommit returns what KeepCommit stored, or nil.
func (c *Chain) KeptCommit(abciHeight int64) ([]byte, error) {
	return c.db.Get(key(commitKey, uint64(abciHeight)))
}

// Stored returns the chain's part of what a machine resumes from.
func (c *Chain) Stored() (consensus.Stored, error) {
	meta := c.meta.Load()
	epoch, err := c.Epoch(meta.Epoch)
	if err != nil || epoch == nil {
		return consensus.Stored{}, errors.Join(fmt.Errorf("epoch %d is missing from the chain store", meta.Epoch), err)
	}
	stored, opening := consensus.Stored{Epoch: epoch.Record()}, epoch.Opening().Height
	var tip pb.Chain
	if err := c.get(tipKey, 0, &tip); err != nil && !errors.Is(err, ErrNotStored) {
		return stored, err
	}
	stored.Certified = tip.Entries
	stored.History = func(yield func(*pb.Block, error) bool) {
		for height := opening + 1; height <= meta.Height; height++ {
			if f, err := c.Final(height); !yield(f.Block, err) {
				return
			}
		}
	}
	if meta.Height > opening {
		final, err := c.Final(meta.Height)
		if err != nil {
			return stored, err
		}
		stored.Final, stored.Proof = final.Block.Header, final.Proof
	}
	return stored, nil
}

// Prune drops blocks below a consensus height, if their epoch ends below the ABCI
// height retain. A member needs all of its epoch to redo the DKG. Hand-overs stay, for verifiers.
func (c *Chain) Prune(retain int64, below uint64) error {
	meta := *c.meta.Load()
	if meta.Base >= below {
		return nil
	}
	first, err := c.Header(meta.Base)
	if err != nil {
		return err
	}
	next, err := c.Epoch(first.Epoch + 1)
	if err != nil || next == nil || next.StartHeight() > retain {
		return err
	}
	from := meta.Base
	meta.Base = min(below, next.Opening().Height+1)
	return c.write(&meta, false, func(b dbm.Batch) error {
		for height := from; height < meta.Base; height++ {
			h, err := c.Header(height)
			if err != nil {
				return err
			}
			abciHeight := uint64(h.PayloadHeight)
			err = errors.Join(b.Delete(key(blockKey, height)), b.Delete(key(carrierKey, abciHeight)),
				b.Delete(key(payloadKey, abciHeight)), b.Delete(key(commitKey, abciHeight)))
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// Close closes the database.
func (c *Chain) Close() error { return c.db.Close() }
