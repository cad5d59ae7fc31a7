package abci

import (
	"bytes"
	"context"
	"fmt"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Execute takes in the next final block. Errors other than ctx's are fatal.
func (d *Driver) Execute(ctx context.Context, f FinalBlock) error {
	header, p := f.Proof.Header, d.Progress()
	if err := d.compareExecution(p, header.Execution); err != nil {
		return fmt.Errorf("%w. %s", err, d.rollbackAdvice(f.Ledger, header))
	}
	if f.Payload == nil || header.PayloadHeight <= p.Height {
		return nil
	}
	if header.PayloadHeight != p.Height+1 {
		return fmt.Errorf("the next final block is height %d, but the application is at %d", header.PayloadHeight, p.Height)
	}
	if d.halts(header.PayloadHeight) {
		<-ctx.Done()
		return ctx.Err()
	}
	return d.guarded(fmt.Sprintf("executing block %d", header.PayloadHeight), func() error {
		if len(f.Payload.Charges) > 0 {
			if err := f.Ledger.KeepPayload(header.PayloadHeight, f.Payload.Encoded); err != nil {
				return err
			}
		}
		return d.mode.execute(ctx, f)
	})
}

// rollbackAdvice names the latest result that the network confirmed before a header's.
func (d *Driver) rollbackAdvice(ledger Ledger, header *pb.Header) string {
	p := d.Progress()
	for height := header.Height - 1; height > 0; height-- {
		earlier, err := ledger.Header(height)
		if err != nil || earlier.Execution == nil {
			break
		}
		if d.compareExecution(p, earlier.Execution) == nil {
			return fmt.Sprintf("Height %[1]d still matched: fix the application, take it back to that height or an earlier one, "+
				"and run `linsbft rollback --height %[1]d`", earlier.Execution.Height)
		}
	}
	return "No earlier result is known to match: fix the application and sync anew"
}

func (d *Driver) useMempool(pool mempool.Mempool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.exec = d.newExecutor(d.consensusConn(), pool)
}

func (d *Driver) newExecutor(conn proxy.AppConnConsensus, pool mempool.Mempool) *sm.BlockExecutor {
	exec := sm.NewBlockExecutor(d.cfg.States, quiet(d.cfg.Logger), conn, watchedMempool{pool, d.updated, d.cfg.Logger},
		d.evidence, d.cfg.Blocks, sm.BlockExecutorWithMetrics(d.cfg.Metrics))
	exec.SetEventBus(d.cfg.Events)
	return exec
}

// quiet is for CometBFT's executor, which logs three lines for each block.
func quiet(logger log.Logger) log.Logger { return log.NewFilter(logger, log.AllowError()) }

// commitBlock stores a block and applies it. The caller holds mu.
func (d *Driver) commitBlock(block *fullBlock, commit *types.ExtendedCommit, origin int64) error {
	state := d.Progress().State
	if err := d.markOrigin(origin, block.Height, block.id.Hash, false); err != nil {
		return err
	}
	if state.ConsensusParams.ABCI.VoteExtensionsEnabled(block.Height) {
		d.cfg.Blocks.SaveBlockWithExtendedCommit(block.Block, block.parts, commit)
	} else {
		d.cfg.Blocks.SaveBlock(block.Block, block.parts, commit.ToCommit())
	}
	state, err := d.apply(d.exec, state, block.id, block.Block)
	if err != nil {
		return err
	}
	d.publish(state, origin, !bytes.Equal(state.AppHash, block.AppHash))
	logf := d.cfg.Logger.Debug
	if d.Pace() > 0 {
		logf = d.cfg.Logger.Info // unpaced blocks come too fast to read
	}
	logf("Committed block", "height", block.Height, "txs", len(block.Txs), "app_hash", log.NewLazySprintf("%X", state.AppHash))
	return nil
}

// apply returns once the mempool has dropped the block's transactions.
func (d *Driver) apply(exec *sm.BlockExecutor, state sm.State, id types.BlockID, block *types.Block) (sm.State, error) {
	state, err := exec.ApplyVerifiedBlock(state, id, block)
	if err != nil {
		return state, err
	}
	<-d.updated
	return state, nil
}

// watchedMempool signals the end of an update, which CometBFT's executor runs in
// the background, where an error would be a panic that nothing can catch.
type watchedMempool struct {
	mempool.Mempool
	updated chan<- struct{}
	logger  log.Logger
}

func (w watchedMempool) Update(
	height int64, txs types.Txs, results []*abcitypes.ExecTxResult, pre mempool.PreCheckFunc, post mempool.PostCheckFunc,
) error {
	if err := w.Mempool.Update(height, txs, results, pre, post); err != nil {
		w.logger.Error("Failed to update the mempool", "height", height, "err", err)
	}
	w.updated <- struct{}{}
	return nil
}

// maxBlockBytes resolves the parameter's -1.
func maxBlockBytes(state sm.State) int64 {
	if state.ConsensusParams.Block.MaxBytes == -1 {
		return types.MaxBlockSizeBytes
	}
	return state.ConsensusParams.Block.MaxBytes
}
