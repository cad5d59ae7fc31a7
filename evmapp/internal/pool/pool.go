// Package pool joins go-ethereum's transaction pool to the engine's mempool.
//
// Ethereum's pool decides what is admitted, what waits and what is replaced.
// The engine's mempool only carries transactions to other nodes and into
// blocks. A transaction goes through it once on arrival, even behind a nonce
// gap, and so reaches every node's pool. If a block then skips it, it is
// offered again, in nonce order, when it can execute.
package pool

import (
	"errors"
	"math/big"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/lru"
	"github.com/ethereum/go-ethereum/consensus/misc/eip1559"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/txpool"
	"github.com/ethereum/go-ethereum/core/types"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
	"github.com/linsbft/linsbft/evmapp/internal/txcodec"
)

var errStillWaiting = errors.New("a block skipped this transaction, and it still cannot execute")

// Pool is safe for concurrent use.
type Pool struct {
	chain *chain.Chain
	txs   *txpool.TxPool
	wake  chan struct{}
	brake brake
	// senders is the number of accounts in txs at the last sweep.
	senders atomic.Int64

	settleMu sync.Mutex
	settled  common.Hash // the last head that txs is known to have followed

	parked *lru.Cache[common.Hash, parkedTx]

	// The maps cover only what txs holds, give or take one sweep.
	mu         sync.Mutex
	accounts   map[common.Address]*account
	dirty      map[common.Address]struct{}
	lastTicket uint64
	lastBlock  time.Time // of the last commit, or of the last attempt to cause one
	line       line
}

// New returns the pool of a chain. It offers nothing until Relay runs.
func New(c *chain.Chain) *Pool {
	return &Pool{
		chain:    c,
		txs:      c.TxPool(),
		wake:     make(chan struct{}, 1),
		brake:    brake{release: make(chan struct{}, 1)},
		parked:   lru.NewCache[common.Hash, parkedTx](maxParked),
		accounts: map[common.Address]*account{},
		dirty:    map[common.Address]struct{}{},
	}
}

// Send admits a transaction from a user of this node, and queues it for the engine.
func (p *Pool) Send(tx txcodec.Tx) error {
	defer p.brake.lift()()
	// Waiting for promotion lets the user read the next pending nonce at once.
	if err := p.add(tx, true); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	a := p.account(tx.From)
	a.local = true
	o := a.offer(tx.Hash())
	o.unsent = o.ticket == 0
	p.review(tx.From)
	return nil
}

// Check admits a transaction that the engine's mempool is about to hold, or to
// keep. The engine must drop it if there is an error.
func (p *Pool) Check(tx txcodec.Tx) error {
	err := p.add(tx, false)
	if errors.Is(err, txpool.ErrAlreadyKnown) {
		err = p.refuseEcho(tx)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil {
		if o := p.existingOffer(tx); o != nil {
			o.withdraw(time.Now())
		}
		return err
	}
	a := p.account(tx.From)
	o := a.offer(tx.Hash())
	if o.ticket == 0 {
		o.ticket = p.nextTicket()
		if a.recovering {
			p.review(tx.From) // it may have closed a gap
		}
	}
	o.confirmed, o.unsent, o.since = true, false, time.Now()
	return nil
}

// refuseEcho stops a late copy of a skipped transaction from being gossiped,
// proposed and skipped over and over. Should this node refuse one that can
// execute after all, it will offer that itself.
func (p *Pool) refuseEcho(tx txcodec.Tx) error {
	p.mu.Lock()
	o := p.existingOffer(tx)
	echo := o != nil && o.skipped && o.ticket == 0
	recent := echo && time.Since(o.since) < nudgeInterval/2
	p.mu.Unlock()
	if echo && (p.gapped(tx) || recent && tx.GasFeeCapIntCmp(p.nextBaseFee()) < 0) {
		return errStillWaiting
	}
	return nil
}

func (p *Pool) gapped(tx txcodec.Tx) bool {
	if p.txs.Status(tx.Hash()) == txpool.TxStatusPending {
		return false
	}
	// Promotion runs in the background, so the queue may already close the gap.
	_, queued := p.txs.ContentFrom(tx.From)
	next := p.txs.PoolNonce(tx.From)
	for _, other := range queued {
		if other.Nonce() == next {
			next++
		}
	}
	return next <= tx.Nonce()
}

// Skip is a transaction that a block held but did not execute.
type Skip struct {
	txcodec.Tx
	Reason error
}

// Committed must follow each commit, before the engine updates its mempool.
func (p *Pool) Committed(executed []txcodec.Tx, skips []Skip) {
	var kept []txcodec.Tx
	for _, skip := range skips {
		if !errors.Is(skip.Reason, core.ErrNonceTooLow) && p.keep(skip.Tx) {
			kept = append(kept, skip.Tx)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lastBlock = time.Now()
	for _, tx := range kept {
		a := p.account(tx.From)
		a.recovering = true
		o := a.offer(tx.Hash())
		o.skipped, o.unsent = true, false
		o.withdraw(p.lastBlock)
		p.review(tx.From)
	}
	for _, tx := range executed {
		if o := p.existingOffer(tx); o != nil && o.ticket != 0 {
			p.line.served(o, p.lastBlock)
		}
		if a := p.accounts[tx.From]; a != nil && a.recovering {
			p.review(tx.From)
		}
	}
}

// add retries a refusal against the newest state, which Ethereum's pool takes
// up in the background: a user may well spend what the last block paid them.
func (p *Pool) add(tx txcodec.Tx, promote bool) error {
	batch := []*types.Transaction{tx.Transaction}
	err := p.txs.Add(batch, promote)[0]
	if temporary(err) {
		p.settle()
		err = p.txs.Add(batch, promote)[0]
	}
	return err
}

// settle waits until Ethereum's pool has followed the chain to its head.
func (p *Pool) settle() {
	defer p.brake.lift()()
	p.settleMu.Lock() // Sync serves one caller at a time
	defer p.settleMu.Unlock()
	head, _ := p.chain.Head()
	if hash := head.Hash(); hash != p.settled && p.txs.Sync() == nil {
		p.settled = hash
	}
}

func (p *Pool) nextBaseFee() *big.Int {
	head, _ := p.chain.Head()
	return eip1559.CalcBaseFee(p.chain.BlockChain().Config(), head)
}

// The methods below need p.mu.

func (p *Pool) account(sender common.Address) *account {
	a := p.accounts[sender]
	if a == nil {
		a = &account{offers: map[common.Hash]*offer{}}
		p.accounts[sender] = a
	}
	return a
}

func (p *Pool) existingOffer(tx txcodec.Tx) *offer {
	if a := p.accounts[tx.From]; a != nil {
		return a.offers[tx.Hash()]
	}
	return nil
}

func (p *Pool) nextTicket() uint64 {
	p.lastTicket++
	return p.lastTicket
}

// review asks the relay to look at a sender soon.
func (p *Pool) review(sender common.Address) {
	p.dirty[sender] = struct{}{}
	select {
	case p.wake <- struct{}{}:
	default:
	}
}
