package pool

import (
	"context"
	"maps"
	"math/big"
	"strings"
	"sync"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
)

const (
	sweepInterval = 250 * time.Millisecond
	// passInterval gathers a burst into one pass over its senders.
	passInterval = 2 * time.Millisecond
	// nudgeInterval is how long the engine may rest while a transaction waits
	// for the base fee, which falls only when there are blocks.
	nudgeInterval = 2 * time.Second
	// minBaseFeeWei is where EIP-1559's rounding stops the fall.
	minBaseFeeWei     = 7
	complaintInterval = 10 * time.Second
)

// Submit hands a transaction to the engine's mempool.
type Submit func(ctx context.Context, tx []byte) error

type relay struct {
	*Pool
	submit        Submit
	logger        log.Logger
	lastComplaint time.Time
	lastUnpark    common.Hash // the head at that time
}

// Relay offers transactions to the engine until ctx ends.
func (p *Pool) Relay(ctx context.Context, submit Submit, logger log.Logger) {
	r := &relay{Pool: p, submit: submit, logger: logger}
	var braking sync.WaitGroup
	defer braking.Wait()
	braking.Go(func() { p.applyBrake(ctx) })
	sweep := time.NewTicker(sweepInterval)
	defer sweep.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-sweep.C:
			r.reviewAll()
		case <-p.wake:
		}
		r.pass(ctx)
		time.Sleep(passInterval)
	}
}

func (r *relay) reviewAll() {
	if head, _ := r.chain.Head(); head.Hash() != r.lastUnpark {
		r.lastUnpark = head.Hash()
		r.unpark(time.Now())
	}
	pending, _ := r.txs.Content()
	r.senders.Store(int64(len(pending)))
	r.mu.Lock()
	defer r.mu.Unlock()
	for sender := range pending {
		r.dirty[sender] = struct{}{}
	}
	for sender := range r.accounts {
		r.dirty[sender] = struct{}{}
	}
}

func (r *relay) pass(ctx context.Context) {
	r.mu.Lock()
	senders := maps.Keys(r.dirty)
	r.dirty = map[common.Address]struct{}{}
	r.mu.Unlock()

	baseFee := r.nextBaseFee()
	for sender := range senders {
		if ctx.Err() != nil {
			return
		}
		txs := r.claim(sender, baseFee)
		for i, tx := range txs {
			if err := r.send(ctx, sender, tx); err != nil {
				// The rest must not overtake it.
				r.giveBack(sender, txs[i:])
				r.complain(ctx, err)
				break
			}
		}
	}
}

// claim picks what to send for one sender. It marks that as inside the engine
// beforehand, because a block may skip it before Submit has even returned.
func (r *relay) claim(sender common.Address, baseFee *big.Int) []*types.Transaction {
	r.mu.Lock()
	defer r.mu.Unlock()
	pending, queued := r.txs.ContentFrom(sender)
	if len(pending)+len(queued) == 0 {
		delete(r.accounts, sender)
		return nil
	}
	a, now := r.account(sender), time.Now()
	txs := a.plan(pending, queued, baseFee, r.line, now)
	if len(txs) == 0 && len(pending) > 0 && awaitsBaseFee(pending[0], baseFee) && now.Sub(r.lastBlock) >= nudgeInterval {
		r.lastBlock = now
		txs = pending[:1]
	}
	for _, tx := range txs {
		o := a.offers[tx.Hash()]
		if o.since = now; o.ticket == 0 {
			o.ticket = r.nextTicket()
		}
	}
	return txs
}

func awaitsBaseFee(tx *types.Transaction, baseFee *big.Int) bool {
	return tx.GasFeeCapIntCmp(baseFee) < 0 && tx.GasFeeCapIntCmp(big.NewInt(minBaseFeeWei)) >= 0
}

func (r *relay) send(ctx context.Context, sender common.Address, tx *types.Transaction) error {
	raw, err := tx.MarshalBinary()
	if err != nil {
		return err
	}
	err = r.submit(ctx, raw)
	r.mu.Lock()
	defer r.mu.Unlock()
	o := r.account(sender).offer(tx.Hash())
	// An engine that knows a transaction which it has not checked anew is still
	// to drop it after the last block.
	if err != nil && (!o.confirmed || !alreadyKnown(err)) {
		return err
	}
	o.unsent = false
	return nil
}

// alreadyKnown goes by the text, because the error may have crossed RPC.
func alreadyKnown(err error) bool {
	return strings.Contains(err.Error(), mempool.ErrTxInCache.Error())
}

func (r *relay) giveBack(sender common.Address, txs []*types.Transaction) {
	r.mu.Lock()
	defer r.mu.Unlock()
	a, now := r.account(sender), time.Now()
	for _, tx := range txs {
		if o := a.offer(tx.Hash()); !o.confirmed {
			o.withdraw(now)
		}
	}
}

func (r *relay) complain(ctx context.Context, err error) {
	if ctx.Err() == nil && !alreadyKnown(err) && time.Since(r.lastComplaint) >= complaintInterval {
		r.lastComplaint = time.Now()
		r.logger.Error("The engine did not take a transaction; will retry", "err", err)
	}
}
