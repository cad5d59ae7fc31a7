package portable

import (
	"bytes"
	"fmt"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/proxy"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/internal/engine"
	"github.com/linsbft/linsbft/node/internal/statesync"
)

// wantsSnapshot reports whether the node starts by state sync. The only validator has no one to ask.
func (n *node) wantsSnapshot() (bool, error) {
	if !n.conf.StateSync.Enable {
		return false, nil
	}
	state, err := n.states.Load()
	if err != nil {
		return false, fmt.Errorf("reading the state: %w", err)
	}
	validators := n.genesis.Doc.Validators
	alone := len(validators) == 1 && bytes.Equal(validators[0].Address, n.guardian.Address())
	if state.LastBlockHeight > 0 || n.blocks.Height() > 0 || alone {
		n.logger.Info("Skipping state sync", "height", state.LastBlockHeight, "only_validator", alone)
		return false, nil
	}
	return true, nil
}

// appVersion asks the application while there is no state to read it from.
func (n *node) appVersion() (uint64, error) {
	if progress := n.driver.Progress(); progress != nil {
		return progress.State.Version.Consensus.App, nil
	}
	info, err := n.conns.Query.Info(n.ctx, proxy.RequestInfo)
	if err != nil {
		return 0, fmt.Errorf("calling Info: %w", err)
	}
	return info.AppVersion, nil
}

// syncState runs in place of the handshake, with the network up and the engine closed.
func (n *node) syncState() error {
	start, err := statesync.Run(n.ctx, statesync.Config{
		Settings: n.conf.StateSync, Genesis: n.genesis, Reactor: n.snapshots, App: n.conns.Query,
		Logger: n.logger.With("module", "statesync"),
	})
	if err != nil {
		return fmt.Errorf("state sync: %w", err)
	}
	// The epoch goes first: once the state is stored, a restart does not come back here.
	if err := n.beginChain(start); err != nil {
		return err
	}
	if err := n.driver.Bootstrap(start.State, start.Commit, start.Origin.Height, start.Origin.Version); err != nil {
		return err
	}
	n.evidence.Update(start.State, nil)
	n.logger.Info("State sync is done", "height", start.State.LastBlockHeight, "app_hash", fmt.Sprintf("%X", start.State.AppHash))
	return n.resumeMempool()
}

// beginChain has the consensus chain begin at a snapshot's epoch. A block that CometBFT made has none.
func (n *node) beginChain(start *statesync.Start) error {
	if start.Epoch == nil {
		return nil
	}
	chains := engine.Chains{Dir: home.DataDir(n.conf), Backend: dbm.BackendType(n.conf.DBBackend), Params: n.genesis.Params.String()}
	return chains.StartAt(start.Origin, start.Epoch)
}

// catchingUp lasts through state sync, until the first block after the snapshot is stored.
func (n *node) catchingUp() bool {
	return n.engine.View() == nil || n.driver.Progress().State.LastBlockHeight > n.blocks.Height() || n.engine.CatchingUp()
}
