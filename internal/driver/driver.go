// Package driver runs an ABCI application for the engine. It connects its parts, which are the
// packages below it, and keeps no state of its own.
//
// A block passes through block.go in order: Due, Build, Judge, Precommit, Execute. Each hands
// the payload to package pipelined or compatible, and both end in package execution.
package driver

import (
	"context"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/comet"
	"github.com/linsbft/linsbft/internal/driver/app"
	"github.com/linsbft/linsbft/internal/driver/archive"
	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/driver/commits"
	"github.com/linsbft/linsbft/internal/driver/compatible"
	"github.com/linsbft/linsbft/internal/driver/execution"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/pipelined"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/driver/schedule"
	"github.com/linsbft/linsbft/internal/driver/swap"
	"github.com/linsbft/linsbft/internal/guardian"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Config is what a [Driver] works with.
type Config struct {
	// Pipelined chooses that mode over compatible.
	Pipelined     bool
	EpochLength   int64
	MaxValidators int
	// Rules are the genesis file's rules for epochs of protocol version 2. If they
	// are zero, a new chain begins in version 1, and no epoch changes its rules.
	Rules pb.Rules
	// BeginsInVersion1 is for a pipelined genesis file from before version 2.
	BeginsInVersion1 bool
	// WantListed has a compatible node vote to do without threshold certificates.
	WantListed bool
	// HaltHeight, if set, is the last height that is proposed, voted for or executed.
	HaltHeight int64

	Genesis   *types.GenesisDoc
	Consensus *cfg.ConsensusConfig
	Guardian  *guardian.Guardian
	// Offers may be nil.
	Offers schedule.Offers
	Conns  *app.Conns

	States sm.Store
	Blocks *store.BlockStore
	// BlockDB is the database under Blocks. It also holds the origin and the evidence already included.
	BlockDB dbm.DB
	// UnderStates and UnderBlocks, if set, are what those stores are built on.
	UnderStates, UnderBlocks *execution.Deferrable
	// CometEvidence is the pool for CometBFT's own evidence types, in compatible mode.
	CometEvidence sm.EvidencePool
	Events        types.BlockEventPublisher
	Metrics       *sm.Metrics
	Logger        log.Logger
}

// newVersion returns the protocol version of an origin that is not stored yet.
func (c Config) newVersion() uint32 {
	if c.BeginsInVersion1 {
		return consensus.Version
	}
	return max(consensus.Version, c.Rules.Version)
}

// Mempool is what a driver needs of a mempool.
type Mempool interface {
	mempool.Mempool
	// Select fills a block, leaving out the transactions in flight.
	Select(maxBytes, maxGas int64, inFlight map[types.TxKey]struct{}) (types.Txs, []types.TxKey)
	// Held returns those of the transactions that it holds, without blocking.
	Held(keys []types.TxKey) types.Txs
	// HasPending never blocks.
	HasPending(inFlight map[types.TxKey]struct{}) bool
}

// mode is where pipelined and compatible differ.
type mode interface {
	// Build returns nil if it turns out that it cannot.
	Build(ctx context.Context, b *Branch, p *Progress) (*Payload, error)
	Judge(ctx context.Context, b *Branch, header *pb.Header, payload *Payload) error
	Execute(ctx context.Context, f FinalBlock) error
}

// Driver runs the application. Its methods are safe for concurrent use, except
// that one goroutine calls Due and one calls Execute.
type Driver struct {
	cfg      Config
	bounds   *schedule.Bounds
	closer   *schedule.Closer
	archive  archive.Archive
	charges  *charges.Pool
	executor *execution.Executor
	verified *precommit.Verified
	inbox    *commits.Inbox

	// Attach sets these.
	schedule *schedule.Schedule
	mode     mode
}

// New returns a driver. Call [Driver.Handshake] or [Driver.Bootstrap], and then [Driver.Attach].
func New(c Config) *Driver {
	conn := c.Conns.Consensus
	if c.Pipelined {
		conn = app.Pipelined(c.Conns)
	}
	pool := charges.NewPool(charges.Config{DB: c.BlockDB, Blocks: c.Blocks, States: c.States, Logger: c.Logger})
	conflicted, _ := c.CometEvidence.(commits.ConflictReporter)
	bounds := &schedule.Bounds{Pipelined: c.Pipelined, EpochLength: c.EpochLength, MaxValidators: c.MaxValidators, HaltHeight: c.HaltHeight}
	verified, closer := &precommit.Verified{}, schedule.NewCloser(bounds, c.Rules, c.WantListed)
	closer.Offers = c.Offers
	return &Driver{
		cfg:      c,
		bounds:   bounds,
		closer:   closer,
		archive:  archive.New(c.Blocks, c.Pipelined),
		charges:  pool,
		verified: verified,
		inbox:    commits.NewInbox(conflicted, verified),
		executor: execution.New(execution.Config{
			Pipelined: c.Pipelined, NewVersion: c.newVersion(), Genesis: c.Genesis, Consensus: conn, Query: c.Conns.Query,
			States: c.States, Blocks: c.Blocks, BlockDB: c.BlockDB, Evidence: pool.Recording(c.CometEvidence),
			UnderStates: c.UnderStates, UnderBlocks: c.UnderBlocks,
			Events: c.Events, Metrics: c.Metrics, Logger: c.Logger, Paced: schedule.Pace(c.Consensus) > 0,
		}),
	}
}

// Handshake brings the application up to the stored blocks.
func (d *Driver) Handshake(ctx context.Context) error { return d.executor.Handshake(ctx) }

// Bootstrap starts from a state that state sync has restored, in place of a handshake.
// start and version are the origin's height and protocol version.
func (d *Driver) Bootstrap(state sm.State, commit *types.Commit, start int64, version uint32) error {
	return d.executor.Bootstrap(state, commit, origin.Place{Height: start, Version: version})
}

// Attach gives the driver what is built after the handshake.
func (d *Driver) Attach(pool Mempool, courier Courier) error {
	c := d.cfg
	d.executor.UseMempool(pool)
	d.schedule = schedule.New(schedule.Config{Bounds: d.bounds, Closer: d.closer, Timing: c.Consensus, Txs: pool, Evidence: d.charges})
	if c.Pipelined {
		d.mode = pipelined.Mode{Bounds: d.bounds, Executor: d.executor, Charges: d.charges, Mempool: pool, Logger: c.Logger}
		return nil
	}
	early := swap.EarlyNotes{DB: c.BlockDB, Key: c.Guardian}
	collector := commits.NewCollector(commits.Config{
		Inbox: d.inbox, Courier: courier, Guardian: c.Guardian, App: d.executor, Archive: d.archive, NoteEarly: early.Note,
		Timeout: c.Consensus.TimeoutPropose, Pace: d.Pace(), Logger: c.Logger,
	})
	d.mode = compatible.New(compatible.Config{
		Bounds: d.bounds, Executor: d.executor, Collector: collector, Charges: d.charges, Verified: d.verified,
		CometEvidence: c.CometEvidence, Key: c.Guardian,
		TimeTolerance: comet.TimeTolerance(c.Consensus), Logger: c.Logger,
	})
	return swap.RestoreLock(c.Guardian, early, d.Progress(), c.Consensus.WalFile(), c.Logger)
}
