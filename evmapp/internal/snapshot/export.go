package snapshot

import (
	"context"
	"fmt"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethdb"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/ethereum/go-ethereum/trie"
	"github.com/ethereum/go-ethereum/triedb"
)

type exporter struct {
	db     ethdb.Database
	tries  *triedb.Database
	root   common.Hash
	stream []byte // what does not fill a chunk yet
	emit   func(chunk []byte) error
}

// export passes the chunks of the snapshot at head to emit, in order. Every
// node makes the same bytes, so peers can share the work of serving them.
func export(ctx context.Context, db ethdb.Database, head *types.Header, emit func(chunk []byte) error) error {
	// A trie database of its own keeps the walk out of execution's cache.
	e := &exporter{db: db, tries: triedb.NewDatabase(db, triedb.HashDefaults), root: head.Root, emit: emit}
	defer func() { _ = e.tries.Close() }()
	manifest, err := encodeManifest(db, head)
	if err != nil {
		return err
	}
	if err := e.write(record{kindManifest, manifest}); err != nil {
		return err
	}
	err = e.walk(ctx, trie.StateTrieID(head.Root), func(key, value []byte) error { return e.account(ctx, key, value) })
	if err != nil || len(e.stream) == 0 {
		return err
	}
	return emit(e.stream)
}

func (e *exporter) write(r record) error {
	for e.stream = r.appendTo(e.stream); len(e.stream) >= ChunkBytes; e.stream = e.stream[ChunkBytes:] {
		if err := e.emit(e.stream[:ChunkBytes]); err != nil {
			return err
		}
	}
	return nil
}

func (e *exporter) walk(ctx context.Context, id *trie.ID, onLeaf func(key, value []byte) error) error {
	t, err := trie.New(id, e.tries)
	if err != nil {
		return err
	}
	nodes, err := t.NodeIterator(nil)
	if err != nil {
		return err
	}
	for err == nil && nodes.Next(true) {
		switch {
		case ctx.Err() != nil:
			err = ctx.Err()
		case nodes.Leaf():
			err = onLeaf(nodes.LeafKey(), nodes.LeafBlob())
		case nodes.Hash() != (common.Hash{}): // the others are inside their parents
			err = e.write(record{kindNode, nodes.NodeBlob()})
		}
	}
	if err != nil {
		return err
	}
	return nodes.Error()
}

func (e *exporter) account(ctx context.Context, key, value []byte) error {
	var account types.StateAccount
	if err := rlp.DecodeBytes(value, &account); err != nil {
		return err
	}
	if hash := common.BytesToHash(account.CodeHash); hash != types.EmptyCodeHash {
		code := rawdb.ReadCode(e.db, hash)
		if len(code) == 0 {
			return fmt.Errorf("code %s is missing", hash)
		}
		if err := e.write(record{kindCode, code}); err != nil {
			return err
		}
	}
	if account.Root == types.EmptyRootHash {
		return nil
	}
	storage := trie.StorageTrieID(e.root, common.BytesToHash(key), account.Root)
	return e.walk(ctx, storage, func(_, _ []byte) error { return nil })
}
