package compatible

import (
	"context"
	"slices"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/charges"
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

// pickEvidence returns a new block's charges, and its evidence: CometBFT's own, then the charges' mirrors.
func (m *Mode) pickEvidence(b *chain.Branch, p *chain.Progress) ([]*pb.Charge, types.EvidenceList) {
	room := max(0, min(p.State.ConsensusParams.Evidence.MaxBytes, chain.Room(p.State), limits.MaxCometEvidenceBytes))
	picked := m.cfg.Charges.Pick(b, p)
	for charges.SizeOf(charges.Mirrors(picked)) > room {
		picked = picked[:len(picked)-1]
	}
	own, _ := m.cfg.CometEvidence.PendingEvidence(room - charges.SizeOf(charges.Mirrors(picked)))
	picked = slices.DeleteFunc(picked, namedIn(own))
	return picked, append(own, charges.Mirrors(picked)...)
}

// namedIn returns a test of whether CometBFT's own evidence already accuses a charge's validator.
func namedIn(own types.EvidenceList) func(*pb.Charge) bool {
	named := map[string]bool{}
	for _, m := range own.ToABCI() {
		named[string(m.Validator.Address)] = true
	}
	return func(c *pb.Charge) bool { return named[string(c.Validator)] }
}

// fitted returns a block as a payload, without the last transactions if voters would find it too large.
// CometBFT bounds no count, and leaves room for a commit by the new validators, who may be fewer than the last.
func fitted(state sm.State, block *types.Block) (*pb.Payload, error) {
	const lengthBytes = 3 // the length before the transactions grows by this much at most
	frame, err := chain.FrameOf(block)
	if err != nil {
		return nil, err
	}
	txs := limits.TrimTxs(block.Txs, chain.MaxBlockBytes(state)-int64(len(frame))-lengthBytes)
	if len(txs) < len(block.Txs) {
		if block, err = state.MakeBlock(block.Height, txs, block.LastCommit, block.Evidence.Evidence, block.ProposerAddress); err != nil {
			return nil, err
		}
		if frame, err = chain.FrameOf(block); err != nil {
			return nil, err
		}
	}
	return &pb.Payload{Txs: txs.ToSliceOfBytes(), Frame: frame}, nil
}
