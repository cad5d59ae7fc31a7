// Package txcodec decodes transactions and remembers their senders, because
// recovering a sender costs several times more than executing a transfer.
package txcodec

import (
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/lru"
	"github.com/ethereum/go-ethereum/core/types"
)

// rememberedSenders is several times what the pool can hold.
const rememberedSenders = 1 << 17

// errBlob refuses an EIP-4844 transaction.
var errBlob = errors.New("blob transactions (EIP-4844) are not supported on this chain")

// Decoder is safe for concurrent use.
type Decoder struct {
	signer  types.Signer
	senders *lru.Cache[common.Hash, common.Address]
}

// NewDecoder returns a decoder for the signer's chain.
func NewDecoder(signer types.Signer) *Decoder {
	return &Decoder{signer: signer, senders: lru.NewCache[common.Hash, common.Address](rememberedSenders)}
}

// Tx is a transaction with a valid signature.
type Tx struct {
	*types.Transaction
	From common.Address
}

// Decode reads a transaction in Ethereum's wire format and checks its signature.
func (d *Decoder) Decode(raw []byte) (Tx, error) {
	if len(raw) > 0 && raw[0] == types.BlobTxType {
		return Tx{}, errBlob
	}
	tx := new(types.Transaction)
	if err := tx.UnmarshalBinary(raw); err != nil {
		return Tx{}, fmt.Errorf("malformed transaction: %w", err)
	}
	if from, ok := d.senders.Get(tx.Hash()); ok {
		SetSender(d.signer, tx, from)
		return Tx{tx, from}, nil
	}
	from, err := types.Sender(d.signer, tx)
	if err != nil {
		return Tx{}, fmt.Errorf("invalid signature: %w", err)
	}
	d.senders.Add(tx.Hash(), from)
	return Tx{tx, from}, nil
}

// DecodeAll decodes a block's transactions on all cores. For each index,
// either the transaction or the error is set.
func (d *Decoder) DecodeAll(raws [][]byte) ([]Tx, []error) {
	txs, errs := make([]Tx, len(raws)), make([]error, len(raws))
	workers := min(runtime.GOMAXPROCS(0), len(raws))
	var group sync.WaitGroup
	for first := range workers {
		group.Go(func() {
			for i := first; i < len(raws); i += workers {
				txs[i], errs[i] = d.Decode(raws[i])
			}
		})
	}
	group.Wait()
	return txs, errs
}

// SetSender makes go-ethereum take from as the sender of tx without recovering
// it. The caller must have recovered it from an identical transaction.
func SetSender(signer types.Signer, tx *types.Transaction, from common.Address) {
	// types.Sender caches the answer in tx, for any signer that this one calls equal.
	_, _ = types.Sender(knownSender{signer, from}, tx)
}

type knownSender struct {
	types.Signer
	from common.Address
}

func (s knownSender) Sender(*types.Transaction) (common.Address, error) { return s.from, nil }
