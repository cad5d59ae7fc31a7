package portable

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	sm "github.com/cometbft/cometbft/state"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/archive"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/internal/database"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// offline runs work on the stores of a node that is not running.
func offline(conf *cfg.Config, work func(*node) error) (err error) {
	n := &node{conf: conf, options: options{logger: log.NewNopLogger()}}
	n.ctx, n.fail = context.WithCancelCause(context.Background())
	defer n.fail(nil)
	defer func() { err = errors.Join(err, n.close()) }()
	if n.genesis, err = home.LoadGenesis(conf.GenesisFile()); err != nil {
		return err
	}
	if err := inOrder(n.lockHome, n.openStores); err != nil {
		return err
	}
	if n.blocks.Height() == 0 {
		return fmt.Errorf("%s holds no block", conf.DBDir())
	}
	return work(n)
}

// Rollback takes a stopped node's state back to a height, or by one block if that
// is 0, and returns the height and app hash. The block after it stays, to be
// executed again, unless hard is set. The voting state and the consensus chain are
// not touched, and the application must be taken back separately.
func Rollback(conf *cfg.Config, height int64, hard bool) (reached int64, appHash []byte, err error) {
	err = offline(conf, func(n *node) error {
		state, err := n.states.Load()
		if err != nil {
			return err
		}
		if height == 0 {
			height = n.blocks.Height() - 1 // as in CometBFT, a block stored but not executed is the one to undo
		}
		if height < n.blocks.Base() || height > state.LastBlockHeight {
			return fmt.Errorf("cannot roll back to height %d: this node holds %d to %d", height, n.blocks.Base(), state.LastBlockHeight)
		}
		keep := height + 1
		if hard {
			keep = height
		}
		if err := n.setBlocksAside(state, keep+1); err != nil {
			return err
		}
		for err == nil && (state.LastBlockHeight > height || n.blocks.Height() > keep) {
			state, err = n.undoBlock(n.blocks.Height() > keep)
		}
		reached, appHash = state.LastBlockHeight, state.AppHash
		return err
	})
	return reached, appHash, err
}

func (n *node) undoBlock(remove bool) (sm.State, error) {
	undone := n.blocks.LoadBlockMeta(n.blocks.Height())
	if _, _, err := sm.Rollback(n.blocks, n.states, remove); err != nil {
		return sm.State{}, err
	}
	state, err := n.states.Load()
	if err != nil {
		return state, err
	}
	// CometBFT takes the version from the parameters, which lack one that came from Info.
	state.Version.Consensus = undone.Header.Version
	return state, n.states.Save(state)
}

// setBlocksAside lets the node execute deleted blocks again even if every peer has deleted them too.
func (n *node) setBlocksAside(state sm.State, from int64) error {
	start, found, err := origin.Load(n.blockDB, state)
	if err != nil || !found {
		return err
	}
	db, err := database.Open(store.ChainName(start.Version), dbm.BackendType(n.conf.DBBackend), store.Dir(home.DataDir(n.conf), start.Height))
	if err != nil {
		return err
	}
	n.onClose(db.Close)
	kept, err := store.OpenChain(db, consensus.Chain{}, n.genesis.Params.String(), func() (*pb.EpochRecord, error) {
		return nil, errors.New("the chain store is empty")
	})
	for height := from; err == nil && height <= n.blocks.Height(); height++ {
		err = n.setAside(kept, height)
	}
	return err
}

func (n *node) setAside(kept *store.Chain, height int64) error {
	// No key can sign an old height again, so its commit could not be made anew.
	if !n.pipelined() {
		commit, err := archive.New(n.blocks, false).EncodedCommit(height)
		if commit != nil {
			err = kept.KeepCommit(height, commit)
		}
		if err != nil {
			return err
		}
	}
	if _, err := kept.KeptPayload(height); !errors.Is(err, store.ErrNotStored) {
		return err
	}
	payload, err := chain.PayloadOf(n.blocks.LoadBlock(height), !n.pipelined())
	if err != nil {
		return err
	}
	return kept.KeepPayload(height, payload.Encoded)
}

// Reindex indexes a stopped node's blocks again, from one height to another. Zero
// means the lowest or the highest stored. It calls progress after each block.
func Reindex(ctx context.Context, conf *cfg.Config, from, to int64, progress func(height, last int64)) error {
	return offline(conf, func(n *node) error {
		state, err := n.states.Load()
		if err != nil {
			return err
		}
		base, last := n.blocks.Base(), state.LastBlockHeight
		from, to = cmp.Or(from, base), cmp.Or(to, last)
		switch {
		case !n.index.Enabled:
			return errors.New("tx_index.indexer names no indexer")
		case conf.Storage.DiscardABCIResponses:
			return errors.New("storage.discard_abci_responses is set, so the events are not stored")
		case from < base || to > last || from > to:
			return fmt.Errorf("cannot index heights %d to %d: this node holds %d to %d", from, to, base, last)
		}
		for height := from; height <= to; height++ {
			if err := cmp.Or(ctx.Err(), n.index.Rebuild(height)); err != nil {
				return fmt.Errorf("indexing block %d: %w", height, err)
			}
			progress(height, to)
		}
		return nil
	})
}
