// Package compatible orders whole CometBFT blocks, one at a time, in CometBFT's call order. It owns
// the verdicts on the next height's blocks, and reaches the application and the stores through
// the executor only. It reads the key's lock, and leaves signing to package commits.
package compatible

import (
	"context"
	"fmt"
	"sync"

	"github.com/cometbft/cometbft/crypto"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/driver/commits"
	"github.com/linsbft/linsbft/internal/driver/execution"
	"github.com/linsbft/linsbft/internal/driver/schedule"
	"github.com/linsbft/linsbft/internal/guardian"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Config is what a [Mode] works with.
type Config struct {
	Bounds    schedule.Bounds
	Executor  *execution.Executor
	Collector *commits.Collector
	Charges   *charges.Pool
	// CometEvidence is the pool for CometBFT's own evidence types.
	CometEvidence sm.EvidencePool
	Key           interface {
		Address() crypto.Address
		Lock() guardian.Lock
	}
}

// Mode builds, judges and executes blocks. It is safe for concurrent use, except that one goroutine calls Execute.
type Mode struct {
	cfg Config

	// mu keeps a height from being executed while a block for it is built or judged.
	mu     sync.Mutex
	opened []*candidate
}

// New returns the mode.
func New(config Config) *Mode { return &Mode{cfg: config} }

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
	picked := m.cfg.Charges.Pick(b, p)
	mirrors := &types.EvidenceData{Evidence: charges.Mirrors(picked)}
	list, _ := m.cfg.CometEvidence.PendingEvidence(max(0, p.State.ConsensusParams.Evidence.MaxBytes-mirrors.ByteSize()))
	block, err := m.cfg.Executor.Prepare(ctx, p, lastCommit, append(list, mirrors.Evidence...), m.cfg.Key.Address())
	if err != nil {
		return nil, err
	}
	frame, err := chain.FrameOf(block)
	if err != nil {
		return nil, err
	}
	return chain.NewPayload(&pb.Payload{Txs: block.Txs.ToSliceOfBytes(), Frame: frame, Charges: picked}, nil)
}

// Execute gets a final block its commit, and applies it.
func (m *Mode) Execute(ctx context.Context, f chain.Final) error {
	p := m.cfg.Executor.Progress()
	m.mu.Lock()
	c, err := m.open(p, f.Payload)
	m.mu.Unlock()
	if err != nil {
		return fmt.Errorf("the network finalized a block that does not fit this node's state: %w", err)
	}
	commit, err := m.cfg.Collector.Obtain(ctx, p, f, c.block)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.opened = nil
	return m.cfg.Executor.Commit(p, c.block, commit, p.Origin)
}
