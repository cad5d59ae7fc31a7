// Package mempool holds transactions until they are executed, and spreads each
// one so that it crosses each node's link once. It implements CometBFT's
// mempool interface. docs/networking.md describes its behaviour.
package mempool

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	mempl "github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/comet"
	"github.com/linsbft/linsbft/node/internal/network"
)

// stopTimeout is how long Stop waits for an application that does not answer.
const stopTimeout = 2 * time.Second

var errStopped = errors.New("the mempool has stopped")

// Network is the part of *network.Network that the mempool uses.
type Network interface {
	Handle(network.Channel, network.Handler)
	Send(to network.Address, ch network.Channel, body []byte)
	Broadcast(ch network.Channel, body []byte)
	SendPeer(id p2p.ID, ch network.Channel, body []byte) bool
	Drop(id p2p.ID, reason error)
	IsValidator() bool
	Gatherer(turn uint64) (network.Address, bool)
	Reachable(network.Address) bool
	NearestValidators() []network.Address
	Backlog(ch network.Channel) int
	BacklogTo(to network.Address, ch network.Channel) int
	PeerBacklog(id p2p.ID, ch network.Channel) int
}

// Config holds what a Mempool needs. Mempool, App and Network are required.
type Config struct {
	Mempool *cfg.MempoolConfig
	App     proxy.AppConnMempool
	// InProcess says that App needs no round trip, so that checks need not be sent ahead.
	InProcess bool
	Network   Network
	// RoundTimeout is timeout_propose, which says how slow the network may be.
	RoundTimeout time.Duration
	// Height is the executed height at start-up.
	Height    int64
	PreCheck  mempl.PreCheckFunc
	PostCheck mempl.PostCheckFunc
	Metrics   *mempl.Metrics
	Logger    log.Logger
	// Fail is called at most once, when the connection to the application
	// breaks. It must not wait for Stop.
	Fail func(error)
}

// Mempool is a first-in, first-out pool of checked transactions. It is safe for
// concurrent use.
type Mempool struct {
	config    *cfg.MempoolConfig
	app       proxy.AppConnMempool
	inProcess bool
	net       Network
	fillTime  time.Duration
	metrics   *mempl.Metrics
	logger    log.Logger
	onFailure func(error)
	// countRepeat counts a transaction that had been received before.
	countRepeat func()

	available chan struct{}
	// work wakes the checker, and outgoing wakes the gossip loop.
	work, outgoing chan struct{}
	quit           chan struct{}
	workers        sync.WaitGroup
	// lockers counts the callers that hold Lock or wait for it.
	lockers atomic.Int32
	// commit is what Lock locks.
	commit sync.Mutex

	// mu guards the rest. It is never held across a call to the application.
	mu sync.Mutex
	// changed is signalled when a chunk of checks ends, on Update and on Unlock.
	changed *sync.Cond
	// halted is why no more transactions are checked, or nil.
	halted    error
	height    int64
	preCheck  mempl.PreCheckFunc
	postCheck mempl.PostCheckFunc
	// updating holds from Lock until Update has removed the block's transactions.
	updating bool

	store     store
	committed *committedCache
	invalid   *invalidCache
	checker   checker
	deferral  deferral
	gossip    gossip
}

var _ mempl.Mempool = (*Mempool)(nil)

// New makes a mempool and registers it as the network's handler of transactions.
func New(config Config) *Mempool {
	if config.Metrics == nil {
		config.Metrics = mempl.NopMetrics()
	}
	if config.Logger == nil {
		config.Logger = log.NewNopLogger()
	}
	m := &Mempool{
		config:    config.Mempool,
		app:       config.App,
		inProcess: config.InProcess,
		net:       config.Network,
		fillTime:  config.RoundTimeout / fillsPerTimeout,
		metrics:   config.Metrics,
		logger:    config.Logger,
		onFailure: config.Fail,
		available: make(chan struct{}, 1),
		work:      make(chan struct{}, 1),
		outgoing:  make(chan struct{}, 1),
		quit:      make(chan struct{}),
		height:    config.Height,
		preCheck:  config.PreCheck,
		postCheck: config.PostCheck,
		store:     store{index: map[uint64]*entry{}},
		committed: newCommittedCache(config.Height, config.Mempool.CacheSize),
		invalid:   newInvalidCache(config.Mempool),
		checker:   checker{chunkSize: minChunk},
		deferral:  deferral{countedAt: time.Now()},
		gossip:    gossip{peers: map[p2p.ID]*peer{}, losses: losses{patience: max(resendAfter, config.RoundTimeout)}},
	}
	m.countRepeat = comet.RepeatCounter(config.Metrics)
	m.changed = sync.NewCond(&m.mu)
	// The local client calls this without checking that it is set.
	m.app.SetResponseCallback(func(*abci.Request, *abci.Response) {})
	m.net.Handle(network.Txs, handler{m})
	return m
}

// Start begins to check and gossip transactions.
func (m *Mempool) Start() {
	m.workers.Go(m.checkLoop)
	m.workers.Go(m.gossipLoop)
}

// Stop ends checking and gossip, and refuses the transactions that still wait
// for their check. Lock and Update keep working. It may be called more than once.
func (m *Mempool) Stop() {
	m.halt(errStopped)
	done := make(chan struct{})
	go func() {
		m.workers.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(stopTimeout):
		m.logger.Error("The application has not answered CheckTx; stopping without it")
	}
}

// halt stops the loops and reports whether it was the first to do so.
func (m *Mempool) halt(reason error) bool {
	m.mu.Lock()
	if m.halted != nil {
		m.mu.Unlock()
		return false
	}
	m.halted = reason
	close(m.quit)
	var replies replies
	for _, waiting := range []*list{&m.store.checking, &m.store.submitted} {
		for waiting.front != nil {
			replies.refuse(waiting.front, reason)
			m.remove(waiting.front)
		}
	}
	m.changed.Broadcast()
	m.mu.Unlock()
	replies.send()
	return true
}

// fail halts the mempool because the application's connection broke.
func (m *Mempool) fail(cause error) {
	err := mempl.ErrAppConnMempool{Err: cause}
	if m.halt(err) && m.onFailure != nil {
		m.onFailure(err)
	}
}

// CheckTx queues a transaction for the application's check and reserves room
// for it, without blocking. Unless it returns an error, callback is called once,
// from another goroutine, and its code is OK only if the transaction is in the
// pool. The callback must not block.
func (m *Mempool) CheckTx(tx types.Tx, callback func(*abci.ResponseCheckTx), _ mempl.TxInfo) error {
	if limit := m.maxTxBytes(); len(tx) > limit {
		return mempl.ErrTxTooLarge{Max: limit, Actual: len(tx)}
	}
	key := tx.Key()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.halted != nil {
		return m.halted
	}
	if err := m.runPreCheck(tx); err != nil {
		return err
	}
	e := m.store.find(key)
	if e != nil && m.store.occupiesRoom(e) || m.committed.isDuplicate(key) || m.invalid.contains(key) {
		m.countRepeat()
		return mempl.ErrTxInCache
	}
	if !m.hasRoomFor(tx) {
		m.metrics.RejectedTxs.Add(1)
		count, bytes := m.store.occupied()
		return mempl.ErrMempoolIsFull{NumTxs: count, MaxTxs: m.config.Size, TxsBytes: bytes, MaxTxsBytes: m.config.MaxTxsBytes}
	}
	if e == nil {
		e = m.store.insert(key, tx)
	}
	e.own, e.callback, e.asOf = true, callback, m.height
	m.move(e, &m.store.submitted)
	signal(m.work)
	return nil
}

func (m *Mempool) maxTxBytes() int { return min(m.config.MaxTxBytes, maxGossipTxBytes) }

func (m *Mempool) hasRoomFor(tx types.Tx) bool {
	count, bytes := m.store.occupied()
	return count < m.config.Size && bytes+int64(len(tx)) <= m.config.MaxTxsBytes
}

func (m *Mempool) runPreCheck(tx types.Tx) error {
	if m.preCheck != nil {
		if err := m.preCheck(tx); err != nil {
			return mempl.ErrPreCheck{Err: err}
		}
	}
	return nil
}

// RemoveTxByKey removes a transaction from the pool, or from the way there if no client waits for it.
func (m *Mempool) RemoveTxByKey(key types.TxKey) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	e := m.store.find(key)
	if e == nil || !m.store.occupiesRoom(e) || e.callback != nil {
		return mempl.ErrTxNotFound
	}
	m.remove(e)
	m.reportSize()
	return nil
}

// Flush empties the pool and lets clients submit any transaction again. Peers
// still cannot bring back a committed one.
func (m *Mempool) Flush() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, l := range []*list{&m.store.pool, &m.store.received, &m.store.deferred, &m.store.held, &m.store.strangersHeld} {
		for l.front != nil {
			m.remove(l.front)
		}
	}
	m.committed.forgetDuplicates()
	m.invalid.clear()
	m.reportSize()
}

// TxsAvailable returns a channel of capacity one. It is signalled when a
// transaction is admitted, and after an Update that leaves some behind.
func (m *Mempool) TxsAvailable() <-chan struct{} { return m.available }

// EnableTxsAvailable does nothing, because TxsAvailable is always enabled.
func (*Mempool) EnableTxsAvailable() {}

// Size returns the number of transactions in the pool.
func (m *Mempool) Size() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.store.pool.count
}

// SizeBytes returns the total size of the transactions in the pool.
func (m *Mempool) SizeBytes() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.store.pool.bytes
}

func (m *Mempool) reportSize() {
	m.metrics.Size.Set(float64(m.store.pool.count))
	m.metrics.SizeBytes.Set(float64(m.store.pool.bytes))
}

// waitAtMost waits until done reports true or the time is up. The caller holds mu.
func (m *Mempool) waitAtMost(limit time.Duration, done func() bool) {
	if done() {
		return
	}
	expired := false
	timer := time.AfterFunc(limit, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		expired = true
		m.changed.Broadcast()
	})
	defer timer.Stop()
	for !expired && m.halted == nil && !done() {
		m.changed.Wait()
	}
}

// signal wakes whoever waits on a channel of capacity one.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
