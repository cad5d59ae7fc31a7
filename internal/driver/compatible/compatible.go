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

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/driver/commits"
	"github.com/linsbft/linsbft/internal/driver/execution"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/schedule"
	"github.com/linsbft/linsbft/internal/guardian"
)

// Config is what a [Mode] works with.
type Config struct {
	Bounds    *schedule.Bounds
	Executor  *execution.Executor
	Collector *commits.Collector
	Charges   *charges.Pool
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

// Execute gets a final block its commit, and applies it.
func (m *Mode) Execute(ctx context.Context, f chain.Final) error {
	p := m.cfg.Executor.Progress()
	m.mu.Lock()
	c, err := m.open(p, f.Payload)
	m.mu.Unlock()
	if err != nil {
		return fmt.Errorf("the network finalized a block that does not fit this node's state: %w", err)
	}
	judge := func(anew bool) error { return m.judgeFinal(p, f, c.block, anew) }
	commit, err := m.cfg.Collector.Obtain(ctx, p, f, c.block, judge)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.opened = nil
	clear(m.verdicts)
	return m.cfg.Executor.Commit(p, c.block, commit, origin.Of(p))
}
