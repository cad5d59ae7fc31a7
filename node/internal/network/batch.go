package network

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/linsbft/linsbft/internal/limits"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

// The form of a batch on the Txs channel.
const (
	BatchVersion = 1
	MaxBatchTxs  = 4096
)

// SplitBatch decodes a batch and returns its transactions, which share its memory. Every
// relay checks a batch this way, with or without a mempool, so a bad one is its sender's fault.
func SplitBatch(body []byte) (*mempoolpb.Batch, [][]byte, error) {
	batch := &mempoolpb.Batch{}
	if err := limits.Decode(body, batch); err != nil {
		return nil, nil, fmt.Errorf("a batch of transactions does not decode: %w", err)
	}
	if batch.Version != BatchVersion {
		return nil, nil, fmt.Errorf("a batch of transactions has version %d, not %d", batch.Version, BatchVersion)
	}
	if batch.Height < 0 {
		return nil, nil, fmt.Errorf("a batch of transactions has height %d", batch.Height)
	}
	var txs [][]byte
	for rest := batch.Txs; len(rest) > 0; {
		if len(txs) == MaxBatchTxs {
			return nil, nil, fmt.Errorf("a batch holds more than %d transactions", MaxBatchTxs)
		}
		size, read := binary.Uvarint(rest)
		if read <= 0 || size > uint64(len(rest[read:])) {
			return nil, nil, errors.New("a batch ends in the middle of a transaction")
		}
		rest = rest[read:]
		txs, rest = append(txs, rest[:size]), rest[size:]
	}
	return batch, txs, nil
}
