// Package engine hosts the consensus state machine. It gives it a clock, the
// network and the disk, and feeds what becomes final to the application.
package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/types"
	"golang.org/x/sync/errgroup"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/metrics"
	"github.com/linsbft/linsbft/node/internal/network"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

// Config is what an engine works with.
type Config struct {
	// Chain's Scheme is filled in from BLS.
	Chain  consensus.Chain
	BLS    consensus.BLS
	Timing consensus.Timing
	// Params is the canonical text of the genesis parameters.
	Params string
	// Genesis is from [DigestGenesis].
	Genesis    []uint64
	Pipelined  bool
	HaltHeight int64
	// ResumeVoting lets a key that has signed on this chain vote although its voting state is gone.
	ResumeVoting bool

	// Dir holds one directory for each origin.
	Dir     string
	Backend dbm.BackendType
	Key     crypto.PrivKey
	Driver  *abci.Driver
	Network *network.Network
	Txs     TxSource
	// Gossiped says that peers have this node's transactions before it proposes them.
	Gossiped bool
	// Metrics may be nil.
	Metrics *metrics.Engine
	Logger  log.Logger
}

// TxSource is what the engine needs of a mempool.
type TxSource interface {
	// Name describes transactions as runs, and gives the rising indexes of those that it does not hold.
	Name(keys []types.TxKey) (runs []*mempoolpb.Run, unknown []int)
	// Follow returns the start of a run, as far as it is held. Neither method blocks.
	Follow(run *mempoolpb.Run) types.Txs
	TxsAvailable() <-chan struct{}
}

// Engine runs one consensus chain at a time: the one that starts at the driver's origin.
type Engine struct {
	cfg   Config
	peers *peerTable
	era   atomic.Pointer[era]
	// bridged passes CometBFT blocks from peers to the bridge.
	bridged    chan bridgedBlocks
	serving    chan job
	catchingUp atomic.Bool
	clock      clockWatch
}

// New registers an engine with the network.
func New(cfg Config) *Engine {
	cfg.Chain.Scheme = cfg.BLS
	e := &Engine{cfg: cfg, peers: newPeerTable(), bridged: make(chan bridgedBlocks, 1), serving: make(chan job, serveQueue)}
	cfg.Network.Handle(network.Consensus, consensusHandler{e})
	cfg.Network.Handle(network.Sync, syncHandler{e})
	return e
}

func (e *Engine) dirOf(origin int64) string { return store.Dir(e.cfg.Dir, origin) }

func (e *Engine) openChain(origin int64, first func() (*pb.EpochRecord, error)) (*store.Chain, error) {
	if err := store.MakeDir(e.dirOf(origin)); err != nil {
		return nil, err
	}
	db, err := dbm.NewDB("chain", e.cfg.Backend, e.dirOf(origin))
	if err != nil {
		return nil, fmt.Errorf("opening the chain store: %w", err)
	}
	chain, err := store.OpenChain(db, e.cfg.Chain, e.cfg.Params, first)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return chain, nil
}

// StartAt makes a chain begin at a trusted epoch, for state sync. Call it before Open.
func (e *Engine) StartAt(origin int64, epoch *pb.EpochRecord) error {
	// An earlier start may have left a chain that begins at an epoch which peers have pruned.
	if err := os.RemoveAll(filepath.Join(e.dirOf(origin), "chain.db")); err != nil {
		return err
	}
	chain, err := e.openChain(origin, func() (*pb.EpochRecord, error) { return epoch, nil })
	if err != nil {
		return err
	}
	return chain.Close()
}

// Close releases what Open opened. Run must not be running.
func (e *Engine) Close() error {
	if current := e.era.Load(); current != nil {
		return current.close()
	}
	return nil
}

// Open reads the chain and the voting state from disk.
func (e *Engine) Open() error {
	opened, err := e.openEra()
	if err == nil {
		e.era.Store(opened)
	}
	return err
}

var errHalted = errors.New("reached the halt height")

// Run works until ctx ends or the halt height is executed. Any error is fatal.
func (e *Engine) Run(ctx context.Context) error {
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return e.runEras(running) })
	group.Go(func() error { return e.watchHalt(running) })
	for range serveWorkers {
		group.Go(func() error { return e.serve(running) })
	}
	if err := group.Wait(); !errors.Is(err, errHalted) && ctx.Err() == nil {
		return err
	}
	return nil
}

// runEras runs consensus until a peer proves blocks that it did not make, imports
// those, and starts again from wherever the origin then lies.
func (e *Engine) runEras(ctx context.Context) error {
	for {
		current := e.era.Load()
		group, running := errgroup.WithContext(ctx)
		group.Go(func() error { return current.run(running) })
		group.Go(func() error { return current.execute(running) })
		group.Go(func() error { return e.awaitForeign(running) })
		err := group.Wait()
		closeErr := current.close()
		var found *foreignBlocks
		if !errors.As(err, &found) || closeErr != nil {
			return errors.Join(err, closeErr)
		}
		if err := e.importForeign(ctx, found); err != nil {
			return err
		}
		if err := e.Open(); err != nil {
			return err
		}
	}
}

// watchHalt stays a little past the halt height, until the peers have that block too.
func (e *Engine) watchHalt(ctx context.Context) error {
	if e.cfg.HaltHeight == 0 {
		return nil
	}
	for p := e.cfg.Driver.Progress(); p.Height < e.cfg.HaltHeight; p = e.cfg.Driver.Progress() {
		select {
		case <-p.Next:
		case <-ctx.Done():
			return nil
		}
	}
	e.cfg.Logger.Info("Reached the halt height", "height", e.cfg.Driver.Progress().Height)
	deadline := time.Now().Add(max(3*e.cfg.Timing.Timeout, 3*time.Second))
	behind := func(p *peer) bool { return p.status.GetExecuted() < e.cfg.HaltHeight }
	for first := true; first || time.Now().Before(deadline) && len(e.peers.matching(behind)) > 0; first = false {
		e.tellStatus()
		if !sleep(ctx, housekeepingInterval) {
			return nil
		}
	}
	return errHalted
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// CatchingUp reports whether the node is fetching blocks from well behind the network.
func (e *Engine) CatchingUp() bool { return e.catchingUp.Load() }

// Unreachable returns the members to whom there is no route.
func (e *Engine) Unreachable(epoch *consensus.Epoch) [][]byte {
	var addresses [][]byte
	for _, member := range epoch.Committee() {
		if !e.cfg.Network.Reachable(network.Address(member.Address)) {
			addresses = append(addresses, member.Address)
		}
	}
	return addresses
}

// View is the consensus chain as RPC shows it.
type View struct {
	consensus.Status
	Origin int64
	// Since is when the machine reached its height.
	Since time.Time
	Chain *store.Chain
}

// View returns the latest view, or nil before Open.
func (e *Engine) View() *View {
	if current := e.era.Load(); current != nil {
		return current.view.Load()
	}
	return nil
}
