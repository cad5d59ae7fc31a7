package pool

import (
	"errors"
	"time"

	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/txpool"
	"github.com/ethereum/go-ethereum/core/txpool/legacypool"

	"github.com/linsbft/linsbft/evmapp/internal/txcodec"
)

const (
	maxParked      = 512 // each of at most 128 KiB, or the pool's refusal would be final
	parkedLifetime = 10 * time.Minute
)

// parkedTx is a skipped transaction that Ethereum's pool will not hold today,
// as when its sender cannot pay, but may hold after another block.
type parkedTx struct {
	txcodec.Tx
	expires time.Time
}

// temporary tells whether another block can overturn the pool's refusal.
func temporary(refusal error) bool {
	for _, cause := range []error{
		core.ErrInsufficientFunds,
		txpool.ErrInflightTxLimitReached,
		txpool.ErrUnderpriced,
		legacypool.ErrTxPoolOverflow,
		legacypool.ErrFutureReplacePending,
		legacypool.ErrOutOfOrderTxFromDelegated,
		legacypool.ErrAuthorityReserved,
	} {
		if errors.Is(refusal, cause) {
			return true
		}
	}
	return false
}

// keep holds on to a skipped transaction, and tells whether the pool has it.
// This is also how a node learns of one that gossip did not bring.
func (p *Pool) keep(tx txcodec.Tx) bool {
	p.settle() // drops what the block made unpayable
	err := p.add(tx, false)
	if temporary(err) && !p.parked.Contains(tx.Hash()) {
		p.parked.Add(tx.Hash(), parkedTx{tx, time.Now().Add(parkedLifetime)})
	}
	return err == nil || errors.Is(err, txpool.ErrAlreadyKnown)
}

// unpark moves parked transactions into the pool, as far as it now takes them.
func (p *Pool) unpark(now time.Time) {
	for _, hash := range p.parked.Keys() {
		tx, ok := p.parked.Peek(hash)
		if ok && (now.After(tx.expires) || !temporary(p.add(tx.Tx, false))) {
			p.parked.Remove(hash)
		}
	}
}
