package snapshot

import (
	"errors"

	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethdb"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
)

// history is a manifest that has been checked.
type history struct {
	params    chain.Params
	genesis   *types.Header
	ancestors []*types.Header
	head      *types.Block
	receipts  types.Receipts
}

// write stores the history as go-ethereum stores a chain whose early blocks
// were pruned, so that its indexers and RPC services know where it starts.
func (h *history) write(db ethdb.Database) error {
	if err := h.fillFreezer(db); err != nil {
		return err
	}
	batch := db.NewBatch()
	defer batch.Close()
	genesis := types.NewBlockWithHeader(h.genesis).WithBody(types.Body{Withdrawals: types.Withdrawals{}})
	rawdb.WriteBlock(batch, genesis)
	rawdb.WriteCanonicalHash(batch, genesis.Hash(), 0)
	rawdb.WriteChainConfig(batch, genesis.Hash(), h.params.Config())
	for _, header := range h.ancestors {
		rawdb.WriteHeaderNumber(batch, header.Hash(), header.Number.Uint64())
	}
	chain.WriteHead(batch, h.head, h.receipts)
	rawdb.WriteTxIndexTail(batch, h.head.NumberU64())
	return batch.Write()
}

// fillFreezer gives each block before the head an entry, since the freezer
// allows no gaps. Those of unknown blocks are empty.
func (h *history) fillFreezer(db ethdb.Database) error {
	const entriesPerWrite = 1 << 16
	count := h.head.NumberU64()
	for first := uint64(0); first < count; first += entriesPerWrite {
		_, err := db.ModifyAncients(func(freezer ethdb.AncientWriteOp) error {
			for number := first; number < min(first+entriesPerWrite, count); number++ {
				if err := h.freeze(freezer, number); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	_, err := db.TruncateTail(rawdb.ChainFreezerBlockDataGroup, count)
	return err
}

func (h *history) freeze(freezer ethdb.AncientWriteOp, number uint64) (err error) {
	var header *types.Header
	if back := h.head.NumberU64() - number; back <= uint64(len(h.ancestors)) {
		header = h.ancestors[back-1]
	} else if number == 0 {
		header = h.genesis
	}
	var hash, encoded []byte
	if header != nil {
		hash = header.Hash().Bytes()
		encoded, err = rlp.EncodeToBytes(header)
	}
	return errors.Join(err,
		freezer.AppendRaw(rawdb.ChainFreezerHashTable, number, hash),
		freezer.AppendRaw(rawdb.ChainFreezerHeaderTable, number, encoded),
		freezer.AppendRaw(rawdb.ChainFreezerBodiesTable, number, nil),
		freezer.AppendRaw(rawdb.ChainFreezerReceiptTable, number, nil),
		freezer.AppendRaw(rawdb.ChainFreezerBALTable, number, nil),
	)
}
