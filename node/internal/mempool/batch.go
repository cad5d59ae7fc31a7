package mempool

import (
	"bytes"
	"encoding/binary"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

const (
	batchVersion = network.BatchVersion
	// batchBytes is the size at which a batch is full. It holds a vote up for little time on a slow link.
	batchBytes  = 16 << 10
	maxBatchTxs = network.MaxBatchTxs
	// maxGossipTxBytes leaves room for the rest of a batch.
	maxGossipTxBytes = network.MaxTxsBytes - 2*batchBytes
)

// batch is a decoded pb.Batch.
type batch struct {
	height   int64
	handOver bool
	txs      types.Txs
}

// batchBuilder gathers transactions into one message.
type batchBuilder struct {
	packed []byte
	count  int
}

// reset empties the builder, and keeps its memory unless a long transaction has stretched it.
func (b *batchBuilder) reset() {
	if b.packed, b.count = b.packed[:0], 0; cap(b.packed) > 4*batchBytes {
		b.packed = nil
	}
}

func (b *batchBuilder) add(tx types.Tx) {
	b.packed = append(binary.AppendUvarint(b.packed, uint64(len(tx))), tx...)
	b.count++
}

func (b *batchBuilder) full() bool { return len(b.packed) >= batchBytes || b.count == maxBatchTxs }

func (b *batchBuilder) encode(height int64, handOver bool) []byte {
	body, err := (&pb.Batch{Version: batchVersion, Height: height, HandOver: handOver, Txs: b.packed}).Marshal()
	if err != nil {
		panic(err) // A message of scalars and bytes always encodes.
	}
	return body
}

func decodeBatch(body []byte) (batch, error) {
	message, txs, err := network.SplitBatch(body)
	if err != nil {
		return batch{}, err
	}
	decoded := batch{height: message.Height, handOver: message.HandOver, txs: make(types.Txs, len(txs))}
	for i, tx := range txs {
		// A copy, so that one small transaction cannot keep a large batch in memory.
		decoded.txs[i] = bytes.Clone(tx)
	}
	return decoded, nil
}
