package snapshot

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethdb"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/ethereum/go-ethereum/trie"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
)

// blockhashWindow is how far back the BLOCKHASH opcode reaches.
const blockhashWindow = 256

// manifest is all of the chain, beside its state, that a node needs to continue.
// Its parts stay encoded until their hashes are checked, so that a peer cannot
// make this node build a huge structure out of junk.
type manifest struct {
	Genesis   rlp.RawValue
	Head      rlp.RawValue
	Ancestors rlp.RawList[rlp.RawValue] // headers, from the head's parent backwards
	Txs       rlp.RawList[[]byte]
	Receipts  rlp.RawList[[]byte]
	Payouts   rlp.RawList[[]byte]
}

func encodeManifest(db ethdb.Reader, head *types.Header) ([]byte, error) {
	number := head.Number.Uint64()
	block := rawdb.ReadBlock(db, head.Hash(), number)
	if block == nil {
		return nil, fmt.Errorf("block %d is missing", number)
	}
	receipts := rawdb.ReadRawReceipts(db, head.Hash(), number)
	if len(receipts) != len(block.Transactions()) {
		return nil, fmt.Errorf("receipts of block %d are missing", number)
	}
	for i, receipt := range receipts { // the database leaves these fields out
		receipt.Type, receipt.Bloom = block.Transactions()[i].Type(), types.CreateBloom(receipt)
	}
	var ancestors []rlp.RawValue
	for back := uint64(1); back <= min(number, blockhashWindow); back++ {
		ancestors = append(ancestors, canonicalHeader(db, number-back))
	}
	m := manifest{Genesis: canonicalHeader(db, 0), Head: canonicalHeader(db, number)}
	var errs [4]error
	m.Ancestors, errs[0] = rlp.EncodeToRawList(ancestors)
	m.Txs, errs[1] = encodeLeaves(block.Transactions())
	m.Receipts, errs[2] = encodeLeaves(receipts)
	m.Payouts, errs[3] = encodeLeaves(block.Withdrawals())
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	return rlp.EncodeToBytes(&m)
}

func canonicalHeader(db ethdb.Reader, number uint64) rlp.RawValue {
	return rawdb.ReadHeaderRLP(db, rawdb.ReadCanonicalHash(db, number), number)
}

// leaves are the items of a list whose root is in a header.
type leaves [][]byte

func (l leaves) Len() int                           { return len(l) }
func (l leaves) EncodeIndex(i int, w *bytes.Buffer) { w.Write(l[i]) }

func encodeLeaves(list types.DerivableList) (rlp.RawList[[]byte], error) {
	encoded := make([][]byte, list.Len())
	for i := range encoded {
		var buffer bytes.Buffer
		list.EncodeIndex(i, &buffer)
		encoded[i] = buffer.Bytes()
	}
	return rlp.EncodeToRawList(encoded)
}

func decodeLeaves[T any](list rlp.RawList[[]byte], limit uint64, root common.Hash, decode func(*T, []byte) error) ([]*T, error) {
	if uint64(list.Len()) > limit {
		return nil, fmt.Errorf("head block lists %d items where %d fit", list.Len(), limit)
	}
	encoded, err := list.Items()
	if err != nil {
		return nil, err
	}
	// An empty leaf would stop the hasher, which reads it as a deletion.
	for _, leaf := range encoded {
		if len(leaf) == 0 {
			return nil, errors.New("head block lists an empty item")
		}
	}
	if types.DeriveSha(leaves(encoded), trie.NewStackTrie(nil)) != root {
		return nil, errors.New("head block's contents do not match its header")
	}
	items := make([]*T, len(encoded))
	for i, leaf := range encoded {
		items[i] = new(T)
		if err := decode(items[i], leaf); err != nil {
			return nil, err
		}
	}
	return items, nil
}

func decodeManifest(data, appHash []byte) (*history, error) {
	var m manifest
	if err := rlp.DecodeBytes(data, &m); err != nil {
		return nil, fmt.Errorf("malformed manifest: %w", err)
	}
	if !bytes.Equal(chain.AppHash(crypto.Keccak256Hash(m.Genesis), crypto.Keccak256Hash(m.Head)), appHash) {
		return nil, errors.New("manifest does not match the trusted app hash")
	}
	h, head := &history{genesis: new(types.Header)}, new(types.Header)
	if err := errors.Join(rlp.DecodeBytes(m.Genesis, h.genesis), rlp.DecodeBytes(m.Head, head)); err != nil {
		return nil, err
	}
	if head.WithdrawalsHash == nil {
		return nil, errors.New("head block predates withdrawals")
	}
	var body types.Body
	var errs [5]error
	maxTxs := head.GasUsed / minTxGas
	h.params, errs[0] = chain.ParamsOf(h.genesis)
	h.ancestors, errs[1] = decodeAncestors(m.Ancestors, head)
	h.receipts, errs[2] = decodeLeaves(m.Receipts, maxTxs, head.ReceiptHash, (*types.Receipt).UnmarshalBinary)
	body.Transactions, errs[3] = decodeLeaves(m.Txs, maxTxs, head.TxHash, (*types.Transaction).UnmarshalBinary)
	body.Withdrawals, errs[4] = decodeLeaves(m.Payouts, 1, *head.WithdrawalsHash,
		func(w *types.Withdrawal, leaf []byte) error { return rlp.DecodeBytes(leaf, w) })
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	h.head = types.NewBlockWithHeader(head).WithBody(body)
	return h, nil
}

// minTxGas is the least that a transaction uses after refunds (EIP-7623).
const minTxGas = 21_000

func decodeAncestors(list rlp.RawList[rlp.RawValue], head *types.Header) ([]*types.Header, error) {
	if want := min(head.Number.Uint64(), blockhashWindow); uint64(list.Len()) != want {
		return nil, fmt.Errorf("manifest has %d ancestors, want %d", list.Len(), want)
	}
	encoded, err := list.Items()
	if err != nil {
		return nil, err
	}
	headers, child := make([]*types.Header, len(encoded)), head
	for i, raw := range encoded {
		if crypto.Keccak256Hash(raw) != child.ParentHash {
			return nil, fmt.Errorf("manifest holds a false parent for block %d", child.Number)
		}
		headers[i] = new(types.Header)
		if err := rlp.DecodeBytes(raw, headers[i]); err != nil {
			return nil, err
		}
		child = headers[i]
	}
	return headers, nil
}
