package execution

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/merkle"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/rescue"
)

const (
	replayLogInterval = 5 * time.Second
	// maxUnapplied is how far a power cut can leave the block store above the state store.
	// The state of one block is synced only with the results of the next, which is stored first.
	maxUnapplied = 2
)

// ErrExtensions stops a pipelined chain that turns vote extensions on.
var ErrExtensions = errors.New("pipelined mode has no vote extensions: " +
	"set abci.vote_extensions_enable_height to 0, or run the chain in compatible mode")

// Handshake brings the application up to the stored blocks.
func (e *Executor) Handshake(ctx context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return rescue.Do("handshake with the application", func() error {
		state, err := e.cfg.States.LoadFromDBOrGenesisDoc(e.cfg.Genesis)
		if err != nil {
			return err
		}
		if state, err = e.catchUpApp(ctx, state); err != nil {
			return err
		}
		if e.cfg.Pipelined && state.LastBlockHeight == 0 && state.ConsensusParams.ABCI.VoteExtensionsEnableHeight > 0 {
			return ErrExtensions
		}
		start, err := e.loadOrigin(state)
		if err != nil {
			return err
		}
		meta := e.cfg.Blocks.LoadBlockMeta(state.LastBlockHeight)
		e.publish(state, start, meta == nil || !bytes.Equal(meta.Header.AppHash, state.AppHash), 0)
		return nil
	})
}

func (e *Executor) catchUpApp(ctx context.Context, state sm.State) (sm.State, error) {
	info, err := e.cfg.Query.Info(ctx, proxy.RequestInfo)
	if err != nil {
		return state, fmt.Errorf("calling Info: %w", err)
	}
	applied := chain.HeightOf(state)
	// After state sync the block store is empty.
	stored := max(e.cfg.Blocks.Height(), applied)
	at, appHash := info.LastBlockHeight, info.LastBlockAppHash
	switch {
	case at < 0 || at > 0 && at < state.InitialHeight:
		return state, fmt.Errorf("the application reports height %d, but the chain starts at %d", at, state.InitialHeight)
	case at > stored:
		return state, fmt.Errorf("the application is ahead of the node: it is at height %d with app hash %X, and the node at %d with %X. "+
			"Restore matching data, or reset both", at, appHash, state.LastBlockHeight, state.AppHash)
	case stored > applied+maxUnapplied || at > applied+1:
		return state, fmt.Errorf("the block store is at height %d but the state store at %d", stored, applied)
	case at == 0:
		if state, appHash, err = e.initChain(ctx, state, info.AppVersion); err != nil {
			return state, err
		}
		at = state.InitialHeight - 1
	}
	if at > applied {
		state, err = e.adoptLastBlock(state, at, appHash)
	} else if appHash, err = e.replay(ctx, state, at, appHash); err == nil && !bytes.Equal(appHash, state.AppHash) {
		err = AppHashError(applied, appHash, state.AppHash)
	}
	for err == nil && chain.HeightOf(state) < stored {
		state, err = e.applyStored(state)
	}
	return state, err
}

// applyStored executes a block that was stored just before the node stopped.
func (e *Executor) applyStored(state sm.State) (sm.State, error) {
	block := e.storedBlock(chain.HeightOf(state) + 1)
	if !bytes.Equal(block.AppHash, state.AppHash) {
		return state, AppHashError(block.Height-1, state.AppHash, block.AppHash)
	}
	if e.cfg.Pipelined {
		if _, err := e.exec.ProcessProposal(block.Block, state); err != nil {
			return state, err
		}
	}
	return e.apply(e.exec, state, block)
}

func (e *Executor) storedBlock(height int64) *chain.Block {
	return &chain.Block{Block: e.cfg.Blocks.LoadBlock(height), ID: e.cfg.Blocks.LoadBlockMeta(height).BlockID}
}

// AppHashError says that the application and the chain disagree.
func AppHashError(height int64, got, want []byte) error {
	return fmt.Errorf("app hash mismatch at height %d: the application has %X, the chain has %X", height, got, want)
}

func (e *Executor) initChain(ctx context.Context, state sm.State, appVersion uint64) (sm.State, []byte, error) {
	genesis := e.cfg.Genesis
	validators := make([]*types.Validator, len(genesis.Validators))
	for i, v := range genesis.Validators {
		validators[i] = types.NewValidator(v.PubKey, v.Power)
	}
	params := genesis.ConsensusParams.ToProto()
	res, err := e.cfg.Consensus.InitChain(ctx, &abcitypes.RequestInitChain{
		Time: genesis.GenesisTime, ChainId: genesis.ChainID, InitialHeight: genesis.InitialHeight, ConsensusParams: &params,
		Validators: types.TM2PB.ValidatorUpdates(types.NewValidatorSet(validators)), AppStateBytes: genesis.AppState,
	})
	if err != nil {
		return state, nil, fmt.Errorf("calling InitChain: %w", err)
	}
	appHash := res.AppHash
	if len(appHash) == 0 {
		appHash = genesis.AppHash
	}
	if state.LastBlockHeight > 0 {
		return state, appHash, nil
	}
	state.AppHash, state.LastResultsHash = appHash, merkle.HashFromByteSlices(nil)
	state.Version.Consensus.App = appVersion
	if len(res.Validators) > 0 {
		if validators, err = types.PB2TM.ValidatorUpdates(res.Validators); err != nil {
			return state, nil, fmt.Errorf("validators from InitChain: %w", err)
		}
	}
	if len(validators) == 0 {
		return state, nil, errors.New("neither the genesis file nor InitChain names a validator")
	}
	state.Validators = types.NewValidatorSet(validators)
	state.NextValidators = state.Validators.CopyIncrementProposerPriority(1)
	if res.ConsensusParams != nil {
		state.ConsensusParams = state.ConsensusParams.Update(res.ConsensusParams)
		state.Version.Consensus.App = state.ConsensusParams.Version.App
	}
	return state, appHash, e.cfg.States.Save(state)
}

// replay executes again the blocks that the node has applied and the application has not.
func (e *Executor) replay(ctx context.Context, state sm.State, at int64, appHash []byte) ([]byte, error) {
	conn, logged := e.cfg.Consensus, time.Time{}
	for height := at + 1; height <= state.LastBlockHeight; height++ {
		if time.Since(logged) > replayLogInterval {
			logged = time.Now()
			e.cfg.Logger.Info("Replaying blocks into the application", "height", height, "to", state.LastBlockHeight)
		}
		block := e.cfg.Blocks.LoadBlock(height)
		switch {
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case block == nil:
			return nil, fmt.Errorf("the application is at height %d, but the node holds blocks from %d only", at, e.cfg.Blocks.Base())
		case !bytes.Equal(appHash, block.AppHash):
			return nil, AppHashError(height-1, appHash, block.AppHash)
		}
		if e.cfg.Pipelined {
			if _, err := e.exec.ProcessProposal(block, state); err != nil {
				return nil, fmt.Errorf("replaying block %d: %w", height, err)
			}
		}
		var err error
		if appHash, err = sm.ExecCommitBlock(conn, block, quiet(e.cfg.Logger), e.states, state.InitialHeight); err != nil {
			return nil, fmt.Errorf("replaying block %d: %w", height, err)
		}
	}
	return appHash, nil
}

// adoptLastBlock finishes a block that the application committed just before the node stopped.
func (e *Executor) adoptLastBlock(state sm.State, height int64, appHash []byte) (sm.State, error) {
	response, err := e.cfg.States.LoadLastFinalizeBlockResponse(height)
	if err != nil {
		return state, fmt.Errorf("the application reports height %d, which the node never told it to commit; "+
			"restart the application so that it drops uncommitted state: %w", height, err)
	}
	if len(response.AppHash) == 0 {
		response.AppHash = appHash
	}
	if !bytes.Equal(response.AppHash, appHash) {
		return state, AppHashError(height, appHash, response.AppHash)
	}
	exec := e.newExecutor(recorded{e.cfg.Consensus, response}, &mempool.NopMempool{})
	return e.apply(exec, state, e.storedBlock(height))
}

// loadOrigin returns the stored origin, or else makes the current height the origin.
func (e *Executor) loadOrigin(state sm.State) (origin.Place, error) {
	switch start, found, err := origin.Load(e.cfg.BlockDB, state); {
	case found || err != nil:
		return start, err
	case e.cfg.Pipelined && state.LastBlockHeight > 0:
		return origin.Place{}, fmt.Errorf("block %d was not made in pipelined mode; a chain with CometBFT history needs compatible mode", state.LastBlockHeight)
	case state.LastBlockHeight > 0:
		e.cfg.Logger.Info("Taking over from CometBFT", "height", state.LastBlockHeight)
	}
	start := origin.Place{Height: chain.HeightOf(state), Version: e.cfg.NewVersion}
	return start, origin.Mark(e.cfg.BlockDB, start, start.Height, state.LastBlockID.Hash, true)
}

// Bootstrap starts from a state that state sync has restored, in place of a handshake.
func (e *Executor) Bootstrap(state sm.State, commit *types.Commit, start origin.Place) error {
	// The state goes last: until it is stored, a restart begins the sync afresh.
	err := errors.Join(
		e.cfg.Blocks.SaveSeenCommit(state.LastBlockHeight, commit),
		origin.Mark(e.cfg.BlockDB, start, state.LastBlockHeight, state.LastBlockID.Hash, true),
	)
	if err == nil {
		err = e.cfg.States.Bootstrap(state)
	}
	if err != nil {
		return fmt.Errorf("storing the synced state: %w", err)
	}
	e.publish(state, start, true, 0)
	return nil
}
