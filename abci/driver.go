package abci

import (
	"context"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/privval"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver"
	"github.com/linsbft/linsbft/internal/driver/archive"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/guardian"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Config is what a [Driver] works with.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
type Config struct {
	// Pipelined chooses that mode over compatible.
	Pipelined     bool
	EpochLength   int64
	MaxValidators int
	// HaltHeight, if set, is the last height that is proposed, voted for or executed.
	HaltHeight int64

	Genesis   *types.GenesisDoc
	Consensus *cfg.ConsensusConfig
	Validator *privval.FilePV
	Conns     *Conns

	States sm.Store
	Blocks *store.BlockStore
	// BlockDB is the database under Blocks. It also holds the origin and the evidence already included.
	BlockDB dbm.DB
	// CometEvidence is the pool for CometBFT's own evidence types, in compatible mode.
	CometEvidence sm.EvidencePool
	Events        types.BlockEventPublisher
	Metrics       *sm.Metrics
	Logger        log.Logger
}

// Mempool is what a driver needs of a mempool.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
type Mempool = driver.Mempool

// Courier carries compatible mode's precommits and commits.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
type Courier = driver.Courier

// Ledger gives the final consensus chain.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
type Ledger = driver.Ledger

// Branch is what a new block builds on.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
type Branch = driver.Branch

// FinalBlock is a final consensus block, ready to execute.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
type FinalBlock = driver.FinalBlock

// Progress is the state after the latest executed block.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
type Progress = driver.Progress

// Committed is a CometBFT block whose commit has been verified.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
type Committed = driver.Committed

// ErrRejected marks a judgement against a block. Any other error from Judge is fatal.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
var ErrRejected = driver.ErrRejected

// StoredOrigin returns the origin that a block store names, and whether it names one.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
func StoredOrigin(blockDB dbm.DB, state sm.State) (int64, bool, error) {
	return origin.Stored(blockDB, state)
}

// CommitOf is [Driver.Commit] for a stopped node in compatible mode.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
func CommitOf(blocks *store.BlockStore, height int64) ([]byte, error) {
	return archive.New(blocks, false).EncodedCommit(height)
}

// Driver runs the application. Its methods are safe for concurrent use, except
// that one goroutine calls Due and one calls Execute. It runs protocol version 1.
//
// Deprecated: only the node has a use for it. Embed a node with package node.
type Driver struct{ inner *driver.Driver }

// NewDriver returns a driver. Call [Driver.Handshake] or [Driver.Bootstrap], and then [Driver.Attach].
//
// Deprecated: only the node has a use for it. Embed a node with package node.
func NewDriver(c Config) *Driver {
	return &Driver{driver.New(driver.Config{
		Pipelined: c.Pipelined, EpochLength: c.EpochLength, MaxValidators: c.MaxValidators, HaltHeight: c.HaltHeight,
		Genesis: c.Genesis, Consensus: c.Consensus, Guardian: guardian.New(c.Validator), Conns: c.Conns,
		States: c.States, Blocks: c.Blocks, BlockDB: c.BlockDB, CometEvidence: c.CometEvidence,
		Events: c.Events, Metrics: c.Metrics, Logger: c.Logger,
	})}
}

// Handshake brings the application up to the stored blocks.
func (d *Driver) Handshake(ctx context.Context) error {
	return d.inner.Handshake(ctx)
}

// Bootstrap starts from a state that state sync has restored, in place of a handshake.
func (d *Driver) Bootstrap(state sm.State, commit *types.Commit, origin int64) error {
	return d.inner.Bootstrap(state, commit, origin, consensus.Version)
}

// Attach gives the driver what is built after the handshake.
func (d *Driver) Attach(pool Mempool, courier Courier) error {
	return d.inner.Attach(pool, courier)
}

// Due reports whether a block is wanted on the branch. If not, it gives the time
// to ask again, or zero if only new progress, evidence or transactions can change that.
func (d *Driver) Due(now time.Time, b *Branch) (bool, time.Time) {
	return d.inner.Due(now, b)
}

// Build returns the content of this leader's block, and its payload unless it is a carrier.
func (d *Driver) Build(ctx context.Context, b *Branch) (consensus.Content, *Payload, error) {
	return d.inner.Build(ctx, b)
}

// Judge decides whether to vote for a child of the branch. It waits for whatever
// must be executed first. payload is nil for a carrier.
func (d *Driver) Judge(ctx context.Context, b *Branch, header *pb.Header, payload *Payload) error {
	return d.inner.Judge(ctx, b, header, payload)
}

// Execute takes in the next final block. Errors other than ctx's are fatal.
func (d *Driver) Execute(ctx context.Context, f FinalBlock) error {
	return d.inner.Execute(ctx, f)
}

// AddEvidence takes evidence from the machine or a peer, and reports whether it
// is new, and so worth passing on. An error means that it is a false accusation.
func (d *Driver) AddEvidence(ledger Ledger, ev *pb.Evidence) (bool, error) {
	return d.inner.AddEvidence(ledger, ev)
}

// ReceivePrecommit takes a validator's precommit. An error means that its author is faulty.
func (d *Driver) ReceivePrecommit(encoded []byte) error {
	return d.inner.ReceivePrecommit(encoded)
}

// ReceiveCommit takes a collector's commit. An error means that its author is faulty.
func (d *Driver) ReceiveCommit(encoded []byte) error {
	return d.inner.ReceiveCommit(encoded)
}

// Verify checks a block from a peer whose origin differs. It returns nil for a
// block that tells nothing new. An error means that the peer is faulty.
func (d *Driver) Verify(sent *nodepb.CommittedBlock) (*Committed, error) {
	return d.inner.Verify(sent)
}

// Import executes a verified block outside consensus, and moves the origin if the block
// shows where it lies. Build, Judge and Execute must not be running. Errors are fatal.
func (d *Driver) Import(c *Committed) error {
	return d.inner.Import(c)
}

// Progress returns the latest progress, or nil before the handshake.
func (d *Driver) Progress() *Progress {
	return d.inner.Progress()
}

// Pace returns the least time between payloads.
func (d *Driver) Pace() time.Duration {
	return d.inner.Pace()
}

// PendingEvidence returns the evidence that no block holds yet, oldest first.
func (d *Driver) PendingEvidence() []*pb.Evidence {
	return d.inner.PendingEvidence()
}

// OriginRecord returns the first epoch of the consensus chain that starts at the
// current origin. params must be the same text on every node.
func (d *Driver) OriginRecord(params string) (*pb.EpochRecord, error) {
	return d.inner.OriginRecord(params)
}

// Base returns the lowest stored height.
func (d *Driver) Base() int64 {
	return d.inner.Base()
}

// Commit returns a stored block's encoded commit, or nil. Pipelined mode has none.
func (d *Driver) Commit(height int64) ([]byte, error) {
	return d.inner.Commit(height)
}

// Export returns a stored block with its commit, or nil.
func (d *Driver) Export(height int64) (*nodepb.CommittedBlock, error) {
	return d.inner.Export(height)
}

// StoredPayload returns the payload of a stored block as [PayloadOf] gives it, or nil.
func (d *Driver) StoredPayload(height int64) (*Payload, error) {
	return d.inner.StoredPayload(height)
}
