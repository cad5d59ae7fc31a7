// Package execution owns the application's consensus connection, and every write to the
// block and state stores. It does what it is told, one call at a time, and publishes the progress.
// Like CometBFT's executor, which it wraps, it panics when a disk or the application fails.
package execution

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
)

// ErrMoved says that a block was executed since the caller read the progress.
var ErrMoved = errors.New("that height has been executed")

// Config is what an [Executor] works with.
type Config struct {
	Pipelined bool
	// NewVersion is the protocol version of an origin that is not stored yet.
	NewVersion uint32
	Genesis    *types.GenesisDoc
	Consensus  proxy.AppConnConsensus
	Query      proxy.AppConnQuery

	States  sm.Store
	Blocks  *store.BlockStore
	BlockDB dbm.DB
	// UnderStates and UnderBlocks are what those stores are built on. If nil, each write has its own sync.
	UnderStates, UnderBlocks *Deferrable
	// Evidence learns of the evidence in each block that is applied.
	Evidence sm.EvidencePool
	Events   types.BlockEventPublisher
	Metrics  *sm.Metrics
	Logger   log.Logger
	// Paced says that blocks come slowly enough for each to be logged.
	Paced bool
}

// Executor is safe for concurrent use.
type Executor struct {
	cfg      Config
	progress atomic.Pointer[chain.Progress]
	// recent holds the progress of the latest heights, each at its height modulo the length.
	recent [recentHeights]atomic.Pointer[chain.Progress]

	// mu orders the calls on the consensus connection, and guards the rest.
	mu     sync.Mutex
	exec   *sm.BlockExecutor
	pool   mempool.Mempool
	states *appliedStates
	update *mempoolUpdate
	// sparing is nil for a mempool that is not.
	sparing sparingMempool
}

// New returns an executor. Call [Executor.Handshake] or [Executor.Bootstrap] first.
func New(config Config) *Executor {
	e := &Executor{cfg: config}
	e.states = &appliedStates{Store: config.States, db: config.UnderStates, progress: e.Progress}
	e.update = &mempoolUpdate{limit: &e.states.limit, done: make(chan struct{}, 1)}
	e.UseMempool(&mempool.NopMempool{})
	return e
}

// UseMempool gives the executor the mempool, which is built after the handshake.
func (e *Executor) UseMempool(pool mempool.Mempool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.exec, e.pool = e.newExecutor(e.cfg.Consensus, pool), pool
	e.sparing, _ = pool.(sparingMempool)
}

func (e *Executor) newExecutor(conn proxy.AppConnConsensus, pool mempool.Mempool) *sm.BlockExecutor {
	exec := sm.NewBlockExecutor(e.states, quiet(e.cfg.Logger), conn, watchedMempool{pool, e.update, e.cfg.Logger},
		e.cfg.Evidence, e.cfg.Blocks, sm.BlockExecutorWithMetrics(e.cfg.Metrics))
	exec.SetEventBus(e.cfg.Events)
	return exec
}

// quiet is for CometBFT's executor, which logs three lines for each block.
func quiet(logger log.Logger) log.Logger { return log.NewFilter(logger, log.AllowError()) }

// Process reports whether ProcessProposal accepts a block after p.
func (e *Executor) Process(p *chain.Progress, block *types.Block) (bool, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.Progress() != p {
		return false, ErrMoved
	}
	return e.exec.ProcessProposal(block, p.State)
}

// Extend returns the application's extension of a precommit for a block after p.
func (e *Executor) Extend(ctx context.Context, p *chain.Progress, vote *types.Vote, block *types.Block) ([]byte, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.Progress() != p {
		return nil, ErrMoved
	}
	return e.exec.ExtendVote(context.WithoutCancel(ctx), vote, block, p.State)
}

// VerifyExtension returns [types.ErrInvalidVoteExtension] if the application refuses a precommit's extension.
func (e *Executor) VerifyExtension(ctx context.Context, vote *types.Vote) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.exec.VerifyVoteExtension(context.WithoutCancel(ctx), vote)
}

// Commit stores the block after p and applies it: FinalizeBlock, then Commit. start is the origin from then on.
func (e *Executor) Commit(p *chain.Progress, block *chain.Block, commit *types.ExtendedCommit, start origin.Place) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.Progress() != p {
		return ErrMoved
	}
	if err := origin.Mark(e.cfg.BlockDB, start, block.Height, block.ID.Hash, false); err != nil {
		return err
	}
	e.cfg.UnderBlocks.unsynced(func() {
		if p.State.ConsensusParams.ABCI.VoteExtensionsEnabled(block.Height) {
			e.cfg.Blocks.SaveBlockWithExtendedCommit(block.Block, block.Parts, commit)
		} else {
			e.cfg.Blocks.SaveBlock(block.Block, block.Parts, commit.ToCommit())
		}
	})
	if e.sparing != nil {
		e.sparing.SetExecuting(true)
		defer e.sparing.SetExecuting(false)
	}
	began := time.Now()
	state, err := e.apply(e.exec, p.State, block)
	if err != nil {
		return err
	}
	e.publish(state, start, !bytes.Equal(state.AppHash, block.AppHash), time.Since(began))
	logf := e.cfg.Logger.Debug
	if e.cfg.Paced {
		logf = e.cfg.Logger.Info
	}
	logf("Committed block", "height", block.Height, "txs", len(block.Txs), "app_hash", log.NewLazySprintf("%X", state.AppHash))
	return nil
}

// MoveOrigin makes start the origin, without a new block.
func (e *Executor) MoveOrigin(p *chain.Progress, start origin.Place) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.Progress() != p {
		return ErrMoved
	}
	if err := origin.Mark(e.cfg.BlockDB, start, p.Height, p.State.LastBlockID.Hash, true); err != nil {
		return err
	}
	e.publish(p.State, start, p.Unproven, p.Took)
	return nil
}

// apply takes a stored block, which need not be synced yet. It returns once the mempool has dropped the block's transactions.
func (e *Executor) apply(exec *sm.BlockExecutor, state sm.State, block *chain.Block) (sm.State, error) {
	e.update.keys, e.states.blockSync = block.Keys, e.cfg.UnderBlocks.beginSync()
	state, err := exec.ApplyVerifiedBlock(e.states.limit.hideIn(state), block.ID, block.Block)
	state = e.states.limit.restore(state)
	if err := errors.Join(err, e.states.awaitBlock()); err != nil {
		return state, err
	}
	<-e.update.done
	return state, nil
}
