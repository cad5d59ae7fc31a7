// Package snapshot exports the chain's state for ABCI state sync, and restores it.
//
// A snapshot is a stream of records, cut into chunks of equal size. The first
// record is the manifest, which the trusted app hash vouches for. Trie nodes and
// contract code follow, each after the node that holds its hash. So a restoring
// node can check every record as it arrives, and stores nothing unproven.
package snapshot

import (
	"encoding/binary"
	"fmt"
)

const (
	// Format is the version of the layout, as announced in ABCI snapshots.
	Format = 1

	// ChunkBytes stays under the 4 MiB that CometBFT's gRPC client accepts.
	ChunkBytes = 2 << 20
	// maxChunks keeps the list of chunk hashes inside one of CometBFT's messages.
	maxChunks = 100_000
	// maxRecordBytes allows for a manifest with a full block and all its logs.
	maxRecordBytes = 160 << 20

	recordHeaderBytes = 5
)

type recordKind byte

const (
	kindManifest recordKind = iota + 1
	kindNode
	kindCode
)

type record struct {
	kind recordKind
	data []byte
}

func (r record) appendTo(stream []byte) []byte {
	stream = append(stream, byte(r.kind))
	stream = binary.BigEndian.AppendUint32(stream, uint32(len(r.data)))
	return append(stream, r.data...)
}

// cutRecord splits the first record off a stream. ok is false while it is incomplete.
func cutRecord(stream []byte) (first record, rest []byte, ok bool, err error) {
	if len(stream) < recordHeaderBytes {
		return record{}, stream, false, nil
	}
	kind, size := recordKind(stream[0]), binary.BigEndian.Uint32(stream[1:])
	if kind < kindManifest || kind > kindCode {
		return record{}, nil, false, fmt.Errorf("unknown record kind %d", kind)
	}
	if size > maxRecordBytes {
		return record{}, nil, false, fmt.Errorf("record of %d bytes exceeds the limit of %d", size, maxRecordBytes)
	}
	body := stream[recordHeaderBytes:]
	if len(body) < int(size) {
		return record{}, stream, false, nil
	}
	return record{kind, body[:size]}, body[size:], true, nil
}
