package snapshot

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethdb"
	"github.com/ethereum/go-ethereum/trie"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
)

var (
	// ErrBadChunk means that a peer sent other bytes than the snapshot announced.
	// The restore can go on with a good copy.
	ErrBadChunk = errors.New("chunk does not match its hash")
	// ErrBadSnapshot means that the announced snapshot itself is false.
	ErrBadSnapshot = errors.New("snapshot is invalid")
)

// CheckOffer tells whether a snapshot's description agrees with itself.
func CheckOffer(offer *abci.Snapshot) error {
	hash := sha256.Sum256(offer.Metadata)
	switch {
	case offer.Height == 0 || offer.Chunks == 0 || offer.Chunks > maxChunks:
		return fmt.Errorf("%w: %d chunks at height %d", ErrBadSnapshot, offer.Chunks, offer.Height)
	case len(offer.Metadata) != int(offer.Chunks)*sha256.Size || !bytes.Equal(hash[:], offer.Hash):
		return fmt.Errorf("%w: its chunk hashes do not match its count and hash", ErrBadSnapshot)
	}
	return nil
}

// Restore rebuilds a chain from the chunks of one snapshot.
type Restore struct {
	db      ethdb.Database
	offer   *abci.Snapshot
	appHash []byte

	next    uint32
	stream  []byte // the start of a record that the next chunk continues
	history *history

	// What the records so far refer to. A depth-first stream keeps these small,
	// and trie.Sync caps them for any other.
	sync  *trie.Sync
	nodes map[common.Hash][]string // to their paths
	codes map[common.Hash]struct{}
}

// NewRestore starts restoring into an empty database. The offer must have
// passed CheckOffer, and the app hash must be trusted.
func NewRestore(db ethdb.Database, offer *abci.Snapshot, appHash []byte) *Restore {
	return &Restore{
		db: db, offer: offer, appHash: appHash,
		nodes: map[common.Hash][]string{}, codes: map[common.Hash]struct{}{},
	}
}

// Apply takes the next chunk, and tells whether the chain is now complete.
// After any error but ErrBadChunk, the restore must be abandoned.
func (r *Restore) Apply(index uint32, chunk []byte) (done bool, err error) {
	if index != r.next || index >= r.offer.Chunks {
		return false, fmt.Errorf("%w: got chunk %d while waiting for %d", ErrBadSnapshot, index, r.next)
	}
	if hash := sha256.Sum256(chunk); !bytes.Equal(hash[:], r.offer.Metadata[index*sha256.Size:][:sha256.Size]) {
		return false, ErrBadChunk
	}
	r.next++
	last := r.next == r.offer.Chunks
	if len(chunk) > ChunkBytes || len(chunk) < ChunkBytes && !last {
		return false, fmt.Errorf("%w: chunk %d has %d bytes", ErrBadSnapshot, index, len(chunk))
	}
	if err := r.consume(chunk); err != nil || !last {
		return false, err
	}
	if len(r.stream) > 0 || r.history == nil || r.sync.Pending() > 0 {
		return false, fmt.Errorf("%w: it ends before the state is complete", ErrBadSnapshot)
	}
	return true, r.history.write(r.db)
}

func (r *Restore) consume(chunk []byte) error {
	r.stream = append(r.stream, chunk...)
	for {
		first, rest, ok, err := cutRecord(r.stream)
		if err != nil {
			return fmt.Errorf("%w: %w", ErrBadSnapshot, err)
		}
		if !ok {
			return r.flush()
		}
		r.stream = rest
		wanted, err := r.accept(first.kind, bytes.Clone(first.data))
		if err != nil {
			return fmt.Errorf("%w: %w", ErrBadSnapshot, err)
		}
		if !wanted {
			if err := r.checkRepeat(first); err != nil {
				return err
			}
		}
	}
}

// accept uses a record, if an earlier one asked for it.
func (r *Restore) accept(kind recordKind, data []byte) (wanted bool, err error) {
	if (kind == kindManifest) != (r.history == nil) {
		return false, errors.New("the manifest must come first, and once")
	}
	hash := crypto.Keccak256Hash(data)
	switch kind {
	case kindManifest:
		wanted, err = true, r.begin(data)
	case kindNode:
		for _, path := range r.nodes[hash] {
			wanted, err = true, errors.Join(err, r.sync.ProcessNode(trie.NodeSyncResult{Path: path, Data: data}))
		}
		delete(r.nodes, hash)
	case kindCode:
		if _, wanted = r.codes[hash]; wanted {
			err = r.sync.ProcessCode(trie.CodeSyncResult{Hash: hash, Data: data})
		}
		delete(r.codes, hash)
	}
	if err != nil {
		return false, err
	}
	paths, nodes, codes := r.sync.Missing(0)
	for i, node := range nodes {
		r.nodes[node] = append(r.nodes[node], paths[i])
	}
	for _, code := range codes {
		r.codes[code] = struct{}{}
	}
	return wanted, nil
}

func (r *Restore) begin(manifest []byte) error {
	h, err := decodeManifest(manifest, r.appHash)
	if err != nil {
		return err
	}
	if made := chain.HeightOf(h.head.Header()); made > r.offer.Height {
		return fmt.Errorf("its head block was made at the later height %d", made)
	}
	r.history, r.sync = h, state.NewStateSync(h.head.Root(), r.db, nil, rawdb.HashScheme)
	return nil
}

// checkRepeat allows a record that nothing asked for only if it is already
// stored, as happens when contracts share code or storage.
func (r *Restore) checkRepeat(repeat record) error {
	if err := r.flush(); err != nil {
		return err
	}
	hash := crypto.Keccak256Hash(repeat.data)
	if repeat.kind == kindNode && rawdb.HasLegacyTrieNode(r.db, hash) || repeat.kind == kindCode && rawdb.HasCodeWithPrefix(r.db, hash) {
		return nil
	}
	return fmt.Errorf("%w: record %s is no part of the state", ErrBadSnapshot, hash)
}

func (r *Restore) flush() error {
	if r.sync == nil || r.sync.MemSize() == 0 {
		return nil
	}
	batch := r.db.NewBatch()
	defer batch.Close()
	if err := r.sync.Commit(batch); err != nil {
		return err
	}
	return batch.Write()
}
