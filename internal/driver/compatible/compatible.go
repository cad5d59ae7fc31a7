// Package compatible orders whole CometBFT blocks, one at a time, in CometBFT's call order. It owns
// the verdicts on the next height's blocks, and reaches the application and the stores through
// the executor only. It reads the key's lock, and leaves signing to package commits.
package compatible

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/log"
	sm "github.com/cometbft/cometbft/state"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/driver/commits"
	"github.com/linsbft/linsbft/internal/driver/execution"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/driver/schedule"
	"github.com/linsbft/linsbft/internal/guardian"
)

// Config is what a [Mode] works with.
type Config struct {
	Bounds    *schedule.Bounds
	Executor  *execution.Executor
	Collector *commits.Collector
	Charges   *charges.Pool
	Verified  *precommit.Verified
	// CometEvidence is the pool for CometBFT's own evidence types.
	CometEvidence sm.EvidencePool
	Key           interface {
		Address() crypto.Address
		Lock() guardian.Lock
	}
	// TimeTolerance is how far ahead of this clock a block may be dated.
	TimeTolerance time.Duration
	Logger        log.Logger
}

// Mode builds, judges and executes blocks. It is safe for concurrent use, except that one goroutine calls Execute.
type Mode struct {
	cfg Config

	// mu keeps a height from being executed while a block for it is built or judged.
	mu     sync.Mutex
	opened []*candidate
	// verdicts holds the application's latest answer on each block of the height, by hash.
	verdicts map[string]bool
	// turns counts this node's proposals that could have held a piece of CometBFT's evidence, by its hash.
	turns map[string]uint64
}

// New returns the mode.
func New(config Config) *Mode { return &Mode{cfg: config, verdicts: map[string]bool{}} }

// Precommit signs the block of a lock that is on disk, if it may be signed before it is final and passes
// this validator's own judgement. The branch gives the block's epoch, and the final chain up to its parent.
func (m *Mode) Precommit(ctx context.Context, b *chain.Branch, lock consensus.Lock, payload *chain.Payload) error {
	header := lock.Header
	p, err := m.cfg.Executor.Await(ctx, header.PayloadHeight-1)
	if err != nil || p.Height >= header.PayloadHeight || header.Epoch != b.Epoch.Number() || !precommit.SignsEarly(p, b.Epoch) {
		return err
	}
	m.mu.Lock()
	c, err := m.open(p, payload)
	m.mu.Unlock()
	if err != nil {
		return chain.Rejected(err)
	}
	judge := func() error { return m.judgeCertified(p, b.Epoch, b.Ledger, header, payload, c.block, false) }
	return m.cfg.Collector.SignEarly(ctx, p, c.block, lock, judge)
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
	judge := func(anew bool) error {
		return m.judgeCertified(p, f.Epoch, f.Ledger, f.Proof.Header, f.Payload, c.block, anew)
	}
	commit, err := m.cfg.Collector.Obtain(ctx, p, f, c.block, judge)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.opened = nil
	clear(m.verdicts)
	c.block.Keys = f.Payload.Keys()
	return m.cfg.Executor.Commit(p, c.block, commit, origin.Of(p))
}
