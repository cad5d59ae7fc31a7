package execution

import (
	"errors"
	"sync/atomic"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
)

// syncKey holds nothing. Deleting it is a write that can be synced.
var syncKey = []byte("linsbft/sync")

// Deferrable is a database whose batches the executor can write without their sync. Build
// CometBFT's block store on one and its state store on another, and let nothing else use them.
// A synced write to the database under it must make all earlier writes durable.
//
// CometBFT waits for the disk three times a block. With these the executor waits once: the block is
// synced while the application executes it and its results are synced, and the application commits after both.
// The state that follows is synced with the next results, since the handshake can derive it again.
type Deferrable struct {
	dbm.DB
	deferring atomic.Bool
}

// NewBatch returns a batch that syncs as usual, unless the executor is deferring.
func (d *Deferrable) NewBatch() dbm.Batch {
	if d.deferring.Load() {
		return unsyncedBatch{d.DB.NewBatch()}
	}
	return d.DB.NewBatch()
}

type unsyncedBatch struct{ dbm.Batch }

func (b unsyncedBatch) WriteSync() error { return b.Write() }

// unsynced runs write, whose batches do not sync. Without a Deferrable they do.
func (d *Deferrable) unsynced(write func()) {
	if d != nil {
		d.deferring.Store(true)
		defer d.deferring.Store(false)
	}
	write()
}

// beginSync returns a function that waits until the earlier writes are durable.
func (d *Deferrable) beginSync() (wait func() error) {
	if d == nil {
		return nil
	}
	done := make(chan error, 1)
	go func() { done <- d.DeleteSync(syncKey) }()
	return func() error { return <-done }
}

// appliedStates is the state store as CometBFT's executor sees it. The executor's lock guards it.
type appliedStates struct {
	sm.Store
	db *Deferrable
	// blockSync is the sync of the block store that is under way, if any.
	blockSync func() error
	limit     hiddenLimit
	progress  func() *chain.Progress
}

func (s *appliedStates) awaitBlock() error {
	wait := s.blockSync
	if s.blockSync = nil; wait == nil {
		return nil
	}
	return wait()
}

// SaveFinalizeBlockResponse is the last write before the application commits.
func (s *appliedStates) SaveFinalizeBlockResponse(height int64, response *abcitypes.ResponseFinalizeBlock) error {
	if err := errors.Join(s.Store.SaveFinalizeBlockResponse(height, response), s.awaitBlock()); err != nil {
		return err
	}
	return s.limit.hideInResponse(response)
}

func (s *appliedStates) Save(state sm.State) (err error) {
	s.db.unsynced(func() { err = s.Store.Save(s.limit.restore(state)) })
	return err
}

// LoadValidators leaves out the priorities, since CometBFT's executor only tells the application who signed.
func (s *appliedStates) LoadValidators(height int64) (*types.ValidatorSet, error) {
	// Before v0.40 the store has no quick way, and each block asks several times.
	if p := s.progress(); p != nil && p.State.LastBlockHeight == height {
		return p.State.LastValidators, nil
	}
	return LoadPowers(s.Store, height)
}

// LoadPowers loads the validators of a height without their proposer priorities, if the store
// can. Those take a step for each block since the set last changed, up to 100,000.
func LoadPowers(states sm.Store, height int64) (*types.ValidatorSet, error) {
	if fast, ok := states.(interface {
		LoadValidatorsFast(int64) (*types.ValidatorSet, error)
	}); ok {
		return fast.LoadValidatorsFast(height)
	}
	return states.LoadValidators(height)
}
