package abci

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/privval"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Config is what a [Driver] works with.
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
type Mempool interface {
	mempool.Mempool
	// Select fills a block, leaving out the transactions in flight.
	Select(maxBytes, maxGas int64, inFlight map[types.TxKey]struct{}) (types.Txs, []types.TxKey)
	// Held returns those of the transactions that it holds, without blocking.
	Held(keys []types.TxKey) types.Txs
	// HasPending never blocks.
	HasPending(inFlight map[types.TxKey]struct{}) bool
}

// Courier carries compatible mode's precommits and commits. No method blocks.
type Courier interface {
	SendPrecommit(validator, precommit []byte)
	BroadcastCommit(commit []byte)
	RequestCommit(height int64)
}

// Ledger gives the final consensus chain.
type Ledger interface {
	Height() uint64
	Header(height uint64) (*pb.Header, error)
	// Epoch returns nil if the epoch has not begun.
	Epoch(number uint64) (*consensus.Epoch, error)
	// KeepPayload durably stores a payload that [PayloadOf] could not give back.
	KeepPayload(height int64, encoded []byte) error
}

// Branch is what a new block builds on.
type Branch struct {
	consensus.Status
	// InFlight holds the payloads up to the tip that were not executed when the
	// branch was taken. Complete says that none of those is missing.
	InFlight []*Payload
	Complete bool
	Ledger   Ledger
}

// FinalBlock is a final consensus block, ready to execute.
type FinalBlock struct {
	Proof *pb.FinalityProof
	// Epoch is the epoch that the block belongs to.
	Epoch *consensus.Epoch
	// Payload is nil in a carrier, and for a height that is already executed.
	Payload *Payload
	// Commit is a CometBFT commit that a peer sent along. It is not verified yet.
	Commit []byte
	// Late says that later payloads are final already, so the commit exists.
	Late   bool
	Ledger Ledger
}

// ErrRejected marks a judgement against a block. Any other error from Judge is fatal.
var ErrRejected = errors.New("block rejected")

// mode is where pipelined and compatible differ.
type mode interface {
	// mayAttach reports whether this node can put a payload on the branch now.
	mayAttach(b *Branch, p *Progress) bool
	// build returns nil if it turns out that it cannot.
	build(ctx context.Context, b *Branch, p *Progress) (*Payload, error)
	judge(ctx context.Context, b *Branch, header *pb.Header, payload *Payload) error
	execute(ctx context.Context, f FinalBlock) error
}

// Driver runs the application. Its methods are safe for concurrent use, except
// that one goroutine calls Due and one calls Execute.
type Driver struct {
	cfg      Config
	address  []byte
	mode     mode
	commits  *committer // nil in pipelined mode
	mempool  Mempool
	evidence *evidencePool

	// mu orders the calls on the consensus connection, and guards exec.
	mu       sync.Mutex
	exec     *sm.BlockExecutor
	updated  chan struct{}
	progress atomic.Pointer[Progress]
	pace     pacer
}

// NewDriver returns a driver. Call [Driver.Handshake] or [Driver.Bootstrap], and then [Driver.Attach].
func NewDriver(config Config) *Driver {
	d := &Driver{cfg: config, address: config.Validator.GetAddress(), updated: make(chan struct{}, 1)}
	d.evidence = newEvidencePool(d)
	if config.Pipelined {
		d.mode = pipelined{d}
	} else {
		d.commits = &committer{d: d}
		d.mode = compatible{d}
	}
	d.useMempool(&mempool.NopMempool{})
	return d
}

// guarded is the function of that name, for work that calls the application.
func (d *Driver) guarded(doing string, action func() error) error {
	err := guarded(doing, action)
	d.cfg.Conns.explain(err)
	return err
}

// Attach gives the driver what is built after the handshake.
func (d *Driver) Attach(pool Mempool, courier Courier) error {
	d.mempool = pool
	d.useMempool(pool)
	if d.commits == nil {
		return nil
	}
	return d.commits.start(courier)
}
