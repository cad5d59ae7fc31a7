package pool

import (
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/txpool"
	"github.com/ethereum/go-ethereum/core/txpool/txorder"
	"github.com/ethereum/go-ethereum/crypto"
)

// maxProposalBytes keeps the answer under the 4 MiB that CometBFT's gRPC client accepts.
const maxProposalBytes = 3 << 20

type proposal struct {
	txs       [][]byte
	chosen    map[common.Hash]struct{}
	bytesLeft int64
}

func (b *proposal) add(hash common.Hash, raw []byte) bool {
	size := cmttypes.ComputeProtoSizeForTxs([]cmttypes.Tx{raw})
	if size > b.bytesLeft {
		return false
	}
	b.bytesLeft -= size
	b.txs, b.chosen[hash] = append(b.txs, raw), struct{}{}
	return true
}

// Propose fills a block from the pool, by tip and nonce. If all of that fits,
// it adds whatever else the engine has waiting. The block will skip those, and
// so clear them from every mempool, where they would call for blocks for ever.
func (p *Pool) Propose(waiting [][]byte, maxBytes int64) ([][]byte, error) {
	b := &proposal{chosen: map[common.Hash]struct{}{}, bytesLeft: min(maxBytes, maxProposalBytes)}
	full, err := p.fill(b)
	if err != nil || full {
		return b.txs, err
	}
	for _, raw := range waiting {
		hash := crypto.Keccak256Hash(raw)
		if _, chosen := b.chosen[hash]; !chosen {
			b.add(hash, raw)
		}
	}
	return b.txs, nil
}

func (p *Pool) fill(b *proposal) (full bool, err error) {
	head, _ := p.chain.Head()
	state, err := p.chain.StateAt(head)
	if err != nil {
		return false, err
	}
	pending, _ := p.txs.Pending(txpool.PendingFilter{})
	for sender, run := range pending {
		// The pool may not have followed the last block yet.
		next := state.GetNonce(sender)
		for len(run) > 0 && run[0].Tx.Nonce() < next {
			run = run[1:]
		}
		if pending[sender] = run; len(run) == 0 {
			delete(pending, sender)
		}
	}
	gasLeft := head.GasLimit
	for queue := txorder.NewTransactionsByPriceAndNonce(p.chain.Signer, pending, p.nextBaseFee()); !queue.Empty(); {
		next, _ := queue.Peek()
		raw, err := next.Tx.MarshalBinary()
		if err != nil {
			return false, err
		}
		if next.Gas > gasLeft || !b.add(next.Hash, raw) {
			// One that no block can hold must not count, or nothing is ever cleared.
			full = len(b.txs) > 0
			queue.Pop()
			continue
		}
		gasLeft -= next.Gas
		queue.Shift()
	}
	return full, state.Error()
}
