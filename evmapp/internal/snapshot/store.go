package snapshot

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethdb"

	"github.com/linsbft/linsbft/evmapp/internal/durable"
)

const (
	// kept is 2 so that a peer can finish one snapshot while the next appears.
	kept       = 2
	hashesFile = "hashes"
)

// Store keeps snapshots on disk, each in a directory named after its height.
type Store struct{ dir string }

// NewStore returns the store under dir.
func NewStore(dir string) Store {
	return Store{filepath.Join(dir, "snapshots", "v"+strconv.Itoa(Format))}
}

func (s Store) path(height uint64, file string) string {
	return filepath.Join(s.dir, strconv.FormatUint(height, 10), file)
}

// Take stores a snapshot and deletes old ones. Only one call may run at a time.
func (s Store) Take(ctx context.Context, db ethdb.Database, height uint64, head *types.Header) error {
	partial := filepath.Join(s.dir, "partial")
	if err := errors.Join(os.RemoveAll(partial), durable.MkdirAll(partial)); err != nil {
		return err
	}
	var hashes []byte
	err := export(ctx, db, head, func(chunk []byte) error {
		index := len(hashes) / sha256.Size
		if index == maxChunks {
			return fmt.Errorf("state needs more than %d chunks", maxChunks)
		}
		hash := sha256.Sum256(chunk)
		hashes = append(hashes, hash[:]...)
		return durable.WriteFile(filepath.Join(partial, strconv.Itoa(index)), chunk)
	})
	if err == nil {
		err = durable.WriteFile(filepath.Join(partial, hashesFile), hashes)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(partial))
	}
	// A replay after a crash can come to the same height again.
	if err := errors.Join(s.remove(height), durable.Rename(partial, s.path(height, ""))); err != nil {
		return err
	}
	heights, err := s.heights()
	for _, old := range heights[:max(0, len(heights)-kept)] {
		err = errors.Join(err, s.remove(old))
	}
	return err
}

// remove deletes the hashes first, so that List never shows half a snapshot.
func (s Store) remove(height uint64) error {
	return errors.Join(os.RemoveAll(s.path(height, hashesFile)), os.RemoveAll(s.path(height, "")))
}

func (s Store) heights() ([]uint64, error) {
	entries, err := os.ReadDir(s.dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	var heights []uint64
	for _, entry := range entries {
		if height, err := strconv.ParseUint(entry.Name(), 10, 64); err == nil {
			heights = append(heights, height)
		}
	}
	slices.Sort(heights)
	return heights, err
}

// List describes the snapshots, oldest first. The metadata of each is the
// SHA-256 of every chunk, and its hash is the SHA-256 of the metadata.
func (s Store) List() ([]*abci.Snapshot, error) {
	heights, err := s.heights()
	if err != nil {
		return nil, err
	}
	var snapshots []*abci.Snapshot
	for _, height := range heights {
		hashes, err := readIfPresent(s.path(height, hashesFile))
		if err != nil {
			return nil, err
		}
		if hash := sha256.Sum256(hashes); len(hashes) > 0 {
			chunks := uint32(len(hashes) / sha256.Size)
			snapshots = append(snapshots, &abci.Snapshot{Height: height, Format: Format, Chunks: chunks, Hash: hash[:], Metadata: hashes})
		}
	}
	return snapshots, nil
}

// Chunk returns a chunk, or nil if there is no such chunk.
func (s Store) Chunk(height uint64, index uint32) ([]byte, error) {
	return readIfPresent(s.path(height, strconv.FormatUint(uint64(index), 10)))
}

func readIfPresent(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	return data, err
}
