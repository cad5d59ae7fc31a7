package network

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"

	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

// The form of a batch on the Txs channel.
const (
	BatchVersion = 1
	MaxBatchTxs  = 4096
	// maxBatchFields leaves room for fields that a later version may add.
	maxBatchFields = 64
)

// The fields of mempoolpb.Batch.
const (
	batchVersionField protowire.Number = iota + 1
	batchHeightField
	batchHandOverField
	batchTxsField
)

// SplitBatch decodes a batch and returns its transactions, which share its memory. Every
// relay checks a batch this way, with or without a mempool, so a bad one is its sender's fault.
func SplitBatch(body []byte) (*mempoolpb.Batch, [][]byte, error) {
	batch, err := viewBatch(body)
	if err != nil {
		return nil, nil, fmt.Errorf("a batch of transactions does not decode: %w", err)
	}
	if batch.Version != BatchVersion {
		return nil, nil, fmt.Errorf("a batch of transactions has version %d, not %d", batch.Version, BatchVersion)
	}
	if batch.Height < 0 {
		return nil, nil, fmt.Errorf("a batch of transactions has height %d", batch.Height)
	}
	count := 0
	for rest := batch.Txs; len(rest) > 0; count++ {
		if count == MaxBatchTxs {
			return nil, nil, fmt.Errorf("a batch holds more than %d transactions", MaxBatchTxs)
		}
		_, read := protowire.ConsumeBytes(rest)
		if read < 0 {
			return nil, nil, errors.New("a batch ends in the middle of a transaction")
		}
		rest = rest[read:]
	}
	txs, rest := make([][]byte, count), batch.Txs
	for i := range txs {
		tx, read := protowire.ConsumeBytes(rest)
		txs[i], rest = tx, rest[read:]
	}
	return batch, txs, nil
}

// viewBatch decodes a batch without the copy that the generated code makes.
func viewBatch(body []byte) (*mempoolpb.Batch, error) {
	batch := &mempoolpb.Batch{}
	for fields := 0; len(body) > 0; fields++ {
		field, kind, read := protowire.ConsumeTag(body)
		if read < 0 {
			return nil, protowire.ParseError(read)
		}
		body = body[read:]
		var number uint64
		switch {
		case fields == maxBatchFields:
			return nil, fmt.Errorf("it has over %d fields", maxBatchFields)
		case field < batchTxsField && kind == protowire.VarintType:
			number, read = protowire.ConsumeVarint(body)
		case field == batchTxsField && kind == protowire.BytesType:
			batch.Txs, read = protowire.ConsumeBytes(body)
		case field > batchTxsField && kind != protowire.StartGroupType:
			read = protowire.ConsumeFieldValue(field, kind, body)
		default:
			return nil, fmt.Errorf("field %d has wire type %d", field, kind)
		}
		if read < 0 {
			return nil, protowire.ParseError(read)
		}
		switch body = body[read:]; field {
		case batchVersionField:
			batch.Version = uint32(number)
		case batchHeightField:
			batch.Height = int64(number)
		case batchHandOverField:
			batch.HandOver = number != 0
		}
	}
	return batch, nil
}
