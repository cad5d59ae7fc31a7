package abci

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
)

const replayLogInterval = 5 * time.Second

// Handshake brings the application up to the stored blocks.
func (d *Driver) Handshake(ctx context.Context) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return guarded("handshake with the application", func() error {
		state, err := d.cfg.States.LoadFromDBOrGenesisDoc(d.cfg.Genesis)
		if err != nil {
			return err
		}
		if state, err = d.catchUpApp(ctx, state); err != nil {
			return err
		}
		if d.cfg.Pipelined && state.LastBlockHeight == 0 && state.ConsensusParams.ABCI.VoteExtensionsEnableHeight > 0 {
			return errExtensions
		}
		origin, err := d.loadOrigin(state)
		if err != nil {
			return err
		}
		meta := d.cfg.Blocks.LoadBlockMeta(state.LastBlockHeight)
		d.publish(state, origin, meta == nil || !bytes.Equal(meta.Header.AppHash, state.AppHash))
		return nil
	})
}

func (d *Driver) catchUpApp(ctx context.Context, state sm.State) (sm.State, error) {
	info, err := d.cfg.Conns.Query.Info(ctx, proxy.RequestInfo)
	if err != nil {
		return state, fmt.Errorf("calling Info: %w", err)
	}
	applied := heightOf(state)
	// After state sync the block store is empty.
	stored := max(d.cfg.Blocks.Height(), applied)
	at, appHash := info.LastBlockHeight, info.LastBlockAppHash
	switch {
	case at < 0 || at > 0 && at < state.InitialHeight:
		return state, fmt.Errorf("the application reports height %d, but the chain starts at %d", at, state.InitialHeight)
	case at > stored:
		return state, fmt.Errorf("the application is ahead of the node: it is at height %d with app hash %X, and the node at %d with %X. "+
			"Restore matching data, or reset both", at, appHash, state.LastBlockHeight, state.AppHash)
	case stored > applied+1:
		return state, fmt.Errorf("the block store is at height %d but the state store at %d", stored, applied)
	case at == 0:
		if state, appHash, err = d.initChain(ctx, state, info.AppVersion); err != nil {
			return state, err
		}
		at = state.InitialHeight - 1
	}
	if at > applied {
		return d.adoptLastBlock(state, at, appHash)
	}
	if appHash, err = d.replay(ctx, state, at, appHash); err != nil {
		return state, err
	}
	if !bytes.Equal(appHash, state.AppHash) {
		return state, appHashError(applied, appHash, state.AppHash)
	}
	if stored == applied {
		return state, nil
	}
	block, meta := d.cfg.Blocks.LoadBlock(stored), d.cfg.Blocks.LoadBlockMeta(stored)
	if d.cfg.Pipelined {
		if _, err := d.exec.ProcessProposal(block, state); err != nil {
			return state, err
		}
	}
	return d.apply(d.exec, state, meta.BlockID, block)
}

func appHashError(height int64, got, want []byte) error {
	return fmt.Errorf("app hash mismatch at height %d: the application has %X, the chain has %X", height, got, want)
}

func (d *Driver) initChain(ctx context.Context, state sm.State, appVersion uint64) (sm.State, []byte, error) {
	genesis := d.cfg.Genesis
	validators := make([]*types.Validator, len(genesis.Validators))
	for i, v := range genesis.Validators {
		validators[i] = types.NewValidator(v.PubKey, v.Power)
	}
	params := genesis.ConsensusParams.ToProto()
	res, err := d.cfg.Conns.Consensus.InitChain(ctx, &abcitypes.RequestInitChain{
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
	return state, appHash, d.cfg.States.Save(state)
}

// replay executes again the blocks that the node has applied and the application has not.
func (d *Driver) replay(ctx context.Context, state sm.State, at int64, appHash []byte) ([]byte, error) {
	conn, logged := d.consensusConn(), time.Time{}
	for height := at + 1; height <= state.LastBlockHeight; height++ {
		if time.Since(logged) > replayLogInterval {
			logged = time.Now()
			d.cfg.Logger.Info("Replaying blocks into the application", "height", height, "to", state.LastBlockHeight)
		}
		block := d.cfg.Blocks.LoadBlock(height)
		switch {
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case block == nil:
			return nil, fmt.Errorf("the application is at height %d, but the node holds blocks from %d only", at, d.cfg.Blocks.Base())
		case !bytes.Equal(appHash, block.AppHash):
			return nil, appHashError(height-1, appHash, block.AppHash)
		}
		if d.cfg.Pipelined {
			if _, err := d.exec.ProcessProposal(block, state); err != nil {
				return nil, fmt.Errorf("replaying block %d: %w", height, err)
			}
		}
		var err error
		if appHash, err = sm.ExecCommitBlock(conn, block, quiet(d.cfg.Logger), d.cfg.States, state.InitialHeight); err != nil {
			return nil, fmt.Errorf("replaying block %d: %w", height, err)
		}
	}
	return appHash, nil
}

// adoptLastBlock finishes a block that the application committed just before the node stopped.
func (d *Driver) adoptLastBlock(state sm.State, height int64, appHash []byte) (sm.State, error) {
	response, err := d.cfg.States.LoadLastFinalizeBlockResponse(height)
	if err != nil {
		return state, fmt.Errorf("the application reports height %d, which the node never told it to commit; "+
			"restart the application so that it drops uncommitted state: %w", height, err)
	}
	if len(response.AppHash) == 0 {
		response.AppHash = appHash
	}
	if !bytes.Equal(response.AppHash, appHash) {
		return state, appHashError(height, appHash, response.AppHash)
	}
	exec := d.newExecutor(recorded{d.cfg.Conns.Consensus, response}, &mempool.NopMempool{})
	return d.apply(exec, state, d.cfg.Blocks.LoadBlockMeta(height).BlockID, d.cfg.Blocks.LoadBlock(height))
}

// recorded answers for the application with what it has already said.
type recorded struct {
	proxy.AppConnConsensus
	response *abcitypes.ResponseFinalizeBlock
}

func (r recorded) FinalizeBlock(context.Context, *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	return r.response, nil
}

func (recorded) Commit(context.Context) (*abcitypes.ResponseCommit, error) {
	return &abcitypes.ResponseCommit{}, nil
}
