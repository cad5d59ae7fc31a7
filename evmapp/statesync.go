package evmapp

import (
	"context"
	"errors"
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
	"github.com/linsbft/linsbft/evmapp/internal/snapshot"
)

// restore is a state sync in progress.
type restore struct {
	*snapshot.Restore
	staging *chain.Staging
	height  uint64
}

// snapshotIfDue needs n.blockMu. It lets a turn pass while an earlier snapshot
// is still being written.
func (app *App) snapshotIfDue(n *node) {
	head, height := n.chain.Head()
	interval := app.config.SnapshotInterval
	if interval == 0 || height%interval != 0 || n.stopped.Err() != nil || !n.snapshotting.TryLock() {
		return
	}
	n.background.Go(func() {
		defer n.snapshotting.Unlock()
		if err := app.snapshots.Take(n.stopped, n.chain.ChainDb(), height, head); err != nil && n.stopped.Err() == nil {
			app.config.Logger.Error("Could not take a snapshot", "height", height, "err", err)
		}
	})
}

// ListSnapshots lists the snapshots that this node can serve.
func (app *App) ListSnapshots(context.Context, *abci.RequestListSnapshots) (*abci.ResponseListSnapshots, error) {
	snapshots, err := app.snapshots.List()
	if err != nil {
		// An error would stop the engine, over a service to others.
		app.config.Logger.Error("Could not list snapshots", "err", err)
	}
	return &abci.ResponseListSnapshots{Snapshots: snapshots}, nil
}

// LoadSnapshotChunk returns a chunk, or none if this node lacks it.
func (app *App) LoadSnapshotChunk(_ context.Context, req *abci.RequestLoadSnapshotChunk) (*abci.ResponseLoadSnapshotChunk, error) {
	if req.Format != snapshot.Format {
		return &abci.ResponseLoadSnapshotChunk{}, nil
	}
	chunk, err := app.snapshots.Chunk(req.Height, req.Chunk)
	if err != nil {
		app.config.Logger.Error("Could not read a snapshot chunk", "height", req.Height, "chunk", req.Chunk, "err", err)
		return &abci.ResponseLoadSnapshotChunk{}, nil
	}
	return &abci.ResponseLoadSnapshotChunk{Chunk: chunk}, nil
}

// OfferSnapshot starts a restore, which only a home without a chain can do.
func (app *App) OfferSnapshot(_ context.Context, req *abci.RequestOfferSnapshot) (*abci.ResponseOfferSnapshot, error) {
	app.mu.Lock()
	defer app.mu.Unlock()
	if app.closed {
		return nil, errClosed
	}
	if err := app.abandonRestore(); err != nil {
		return nil, err
	}
	switch {
	case app.node != nil:
		app.config.Logger.Error("State sync needs an empty application; delete its directory first", "dir", app.dir)
		return &abci.ResponseOfferSnapshot{Result: abci.ResponseOfferSnapshot_ABORT}, nil
	case req.Snapshot != nil && req.Snapshot.Format != snapshot.Format:
		return &abci.ResponseOfferSnapshot{Result: abci.ResponseOfferSnapshot_REJECT_FORMAT}, nil
	case req.Snapshot == nil || snapshot.CheckOffer(req.Snapshot) != nil:
		return &abci.ResponseOfferSnapshot{Result: abci.ResponseOfferSnapshot_REJECT}, nil
	}
	staging, err := chain.NewStaging(app.dir)
	if err != nil {
		return nil, fmt.Errorf("starting state sync: %w", err)
	}
	app.restore = &restore{snapshot.NewRestore(staging, req.Snapshot, req.AppHash), staging, req.Snapshot.Height}
	return &abci.ResponseOfferSnapshot{Result: abci.ResponseOfferSnapshot_ACCEPT}, nil
}

// ApplySnapshotChunk checks a chunk against the trusted app hash and stores it.
// After the last one, the chain opens.
func (app *App) ApplySnapshotChunk(_ context.Context, req *abci.RequestApplySnapshotChunk) (*abci.ResponseApplySnapshotChunk, error) {
	app.mu.Lock()
	defer app.mu.Unlock()
	r := app.restore
	if r == nil {
		return &abci.ResponseApplySnapshotChunk{Result: abci.ResponseApplySnapshotChunk_ABORT}, nil
	}
	done, err := r.Apply(req.Index, req.Chunk)
	switch {
	case errors.Is(err, snapshot.ErrBadChunk):
		app.config.Logger.Error("Fetching a snapshot chunk again", "chunk", req.Index, "peer", req.Sender, "err", err)
		return &abci.ResponseApplySnapshotChunk{
			Result:        abci.ResponseApplySnapshotChunk_RETRY,
			RefetchChunks: []uint32{req.Index},
			RejectSenders: []string{req.Sender},
		}, nil
	case errors.Is(err, snapshot.ErrBadSnapshot):
		app.config.Logger.Error("Rejecting a snapshot", "height", r.height, "err", err)
		return &abci.ResponseApplySnapshotChunk{Result: abci.ResponseApplySnapshotChunk_REJECT_SNAPSHOT}, app.abandonRestore()
	case err != nil:
		return nil, errors.Join(fmt.Errorf("restoring a snapshot: %w", err), app.abandonRestore())
	case done:
		app.restore = nil
		if err := r.staging.Install(r.height); err != nil {
			return nil, fmt.Errorf("installing a snapshot: %w", err)
		}
		if err := app.openChain(); err != nil {
			return nil, err
		}
	}
	return &abci.ResponseApplySnapshotChunk{Result: abci.ResponseApplySnapshotChunk_ACCEPT}, nil
}

// abandonRestore needs app.mu for writing.
func (app *App) abandonRestore() error {
	r := app.restore
	if r == nil {
		return nil
	}
	app.restore = nil
	return r.staging.Discard()
}
