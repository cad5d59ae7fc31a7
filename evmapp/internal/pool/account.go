package pool

import (
	"math/big"
	"slices"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
)

const (
	// An engine may lose its mempool without a word, as when it restarts.
	presumedLostAfter = 5 * time.Second
	// stoppedAfter without an executed offer, the engine's mempool is not just long.
	stoppedAfter = 2 * presumedLostAfter
	// A node that a sender does not use waits this long before offering its
	// transactions again, so that usually only one node does.
	bystanderDelay = 500 * time.Millisecond
	firstBackoff   = 50 * time.Millisecond
	maxBackoff     = 10 * time.Second
)

// offer is what this node knows of a transaction's place in the engine's mempool.
type offer struct {
	ticket    uint64    // rises with the order of entry; 0 while outside
	confirmed bool      // the engine has checked it since it was last outside
	unsent    bool      // a user sent it here, and the engine has yet to see it
	skipped   bool      // a block has skipped it
	setbacks  int       // skips and refusals since the sender last made progress
	since     time.Time // when it last went in or out
}

func (o *offer) withdraw(now time.Time) {
	o.ticket, o.confirmed, o.since = 0, false, now
	o.setbacks++
}

// backoff forgives the first setback, which a nonce gap makes ordinary.
func (o *offer) backoff() time.Duration {
	if o.setbacks < 2 {
		return 0
	}
	return min(firstBackoff<<min(o.setbacks-2, 16), maxBackoff)
}

// line follows how far blocks have got through the engine's mempool.
type line struct {
	movedAt time.Time // when a block last executed an offer
	reached time.Time // when the latest of those had gone in
}

func (l *line) served(o *offer, now time.Time) {
	if l.movedAt = now; o.since.After(l.reached) {
		l.reached = o.since
	}
}

// lost tells an offer that the engine has lost from one that waits its turn in a long line.
func (l line) lost(o *offer, now time.Time) bool {
	if now.Sub(l.movedAt) < stoppedAfter {
		now = l.reached
	}
	return now.Sub(o.since) >= presumedLostAfter
}

// account holds the offers of one sender, for as long as it has any.
type account struct {
	offers     map[common.Hash]*offer
	local      bool   // the sender uses this node
	recovering bool   // a block has skipped one of its transactions
	nonce      uint64 // its next nonce, when last looked at
}

func (a *account) offer(hash common.Hash) *offer {
	o := a.offers[hash]
	if o == nil {
		o = new(offer)
		a.offers[hash] = o
	}
	return o
}

// follow forgets what the pool has dropped, and ends backoffs upon progress.
func (a *account) follow(pending, queued []*types.Transaction) {
	progress := len(pending) > 0 && pending[0].Nonce() != a.nonce
	if progress {
		a.nonce = pending[0].Nonce()
	}
	held := slices.Concat(pending, queued)
	for _, tx := range held {
		if o := a.offer(tx.Hash()); progress {
			o.setbacks = min(o.setbacks, 1)
		}
	}
	if len(a.offers) > len(held) {
		offers := make(map[common.Hash]*offer, len(held))
		for _, tx := range held {
			offers[tx.Hash()] = a.offers[tx.Hash()]
		}
		a.offers = offers
	}
}

func (a *account) due(o *offer, engine line, now time.Time) bool {
	if o.ticket != 0 {
		return engine.lost(o, now)
	}
	wait := o.backoff()
	if !a.local {
		wait += bystanderDelay
	}
	return now.Sub(o.since) >= wait
}

// plan returns what to hand to the engine now, in order. pending is the run of
// nonces from the sender's next one, and queued lies behind a gap.
func (a *account) plan(pending, queued []*types.Transaction, baseFee *big.Int, engine line, now time.Time) []*types.Transaction {
	a.follow(pending, queued)
	payable := slices.IndexFunc(pending, func(tx *types.Transaction) bool { return tx.GasFeeCapIntCmp(baseFee) < 0 })
	if payable < 0 {
		payable = len(pending)
	}

	var txs []*types.Transaction
	var lastTicket uint64
	for _, tx := range pending[:payable] {
		o := a.offers[tx.Hash()]
		if a.due(o, engine, now) {
			txs = append(txs, tx)
			continue
		}
		// If this one stands ahead of a lower nonce in the engine's queue, it
		// will come back skipped. So would all that we sent after it.
		misplaced := a.recovering && (len(txs) > 0 || o.ticket < lastTicket)
		if o.ticket == 0 || misplaced {
			break
		}
		lastTicket = o.ticket
	}
	for _, tx := range slices.Concat(pending[payable:], queued) {
		if o := a.offers[tx.Hash()]; o.unsent && a.due(o, engine, now) {
			txs = append(txs, tx)
		}
	}
	return txs
}
