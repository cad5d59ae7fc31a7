package compatible

import (
	"context"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Build returns the payload for a child of the branch, or nil if it turns out that there can be none.
func (m *Mode) Build(ctx context.Context, b *chain.Branch, p *chain.Progress) (*chain.Payload, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if ctx.Err() != nil || m.cfg.Executor.Progress() != p {
		return nil, nil
	}
	if lock := m.cfg.Key.Lock(); lock.Height == p.Height+1 {
		if lock.Block == nil {
			return nil, nil
		}
		return chain.PayloadOf(lock.Block, true)
	}
	lastCommit := m.cfg.Collector.LastCommit(p)
	if lastCommit == nil {
		return nil, nil
	}
	picked, list := m.pickEvidence(b, p)
	block, err := m.cfg.Executor.Prepare(ctx, p, lastCommit, list, m.cfg.Key.Address())
	if err != nil {
		return nil, err
	}
	content, err := fitted(p.State, block)
	if err != nil {
		return nil, err
	}
	content.Charges = picked
	if err := limits.CheckPayload(content); err != nil {
		m.cfg.Logger.Error("Not proposing a block that others would refuse", "height", block.Height, "err", err)
		return nil, nil
	}
	return chain.NewPayload(content, nil)
}

// fitted returns a block as a payload, without the last transactions if voters would find it too large.
// PrepareProposal is told a limit in bytes, but none on their count.
func fitted(state sm.State, block *types.Block) (*pb.Payload, error) {
	const lengthBytes = 3 // the length before the transactions grows by this much at most
	frame, err := chain.FrameOf(block)
	if err != nil {
		return nil, err
	}
	txs := limits.TrimTxs(block.Txs, chain.MaxBlockBytes(state)-int64(len(frame))-lengthBytes)
	if len(txs) < len(block.Txs) {
		block = chain.MakeBlock(state, txs, block.LastCommit, block.Evidence.Evidence, block.ProposerAddress)
		if frame, err = chain.FrameOf(block); err != nil {
			return nil, err
		}
	}
	return &pb.Payload{Txs: txs.ToSliceOfBytes(), Frame: frame}, nil
}
