// Package engine connects the parts that host the consensus state machine. They give it
// a clock, the network and the disk, and feed what becomes final to the application.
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
	"github.com/cometbft/cometbft/libs/log"
	"golang.org/x/sync/errgroup"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/votingkey"
	"github.com/linsbft/linsbft/node/internal/database"
	"github.com/linsbft/linsbft/node/internal/engine/bridge"
	"github.com/linsbft/linsbft/node/internal/engine/gossip"
	"github.com/linsbft/linsbft/node/internal/engine/loop"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/serve"
	"github.com/linsbft/linsbft/node/internal/engine/tasks"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	"github.com/linsbft/linsbft/node/internal/metrics"
	"github.com/linsbft/linsbft/node/internal/network"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Config is what an engine works with.
type Config struct {
	// Chain's Scheme is filled in from BLS.
	Chain  consensus.Chain
	BLS    consensus.BLS
	Timing consensus.Timing
	// Params is the canonical text of the genesis parameters.
	Params string
	// Genesis is from [gossip.DigestGenesis].
	Genesis    []uint64
	Pipelined  bool
	HaltHeight int64
	// ResumeVoting lets a key that has signed on this chain vote although its voting state is gone.
	ResumeVoting bool
	// DoubleSignCheck is how many commits to search, before voting, for another node with this key.
	DoubleSignCheck int64

	// Dir holds one directory for each origin.
	Dir     string
	Backend dbm.BackendType
	// Address and Signer belong to the validator's key.
	Address []byte
	Signer  consensus.Signer
	// VotingKeys holds the members' voting keys. Ring and Guardian are set if this node has its own.
	VotingKeys *votingkey.Book
	Ring       *votingkey.Ring
	Guardian   votingkey.Guardian
	Driver     *driver.Driver
	Network    *network.Network
	Txs        TxSource
	// Gossiped says that peers have this node's transactions before it proposes them.
	Gossiped bool
	// Metrics may be nil.
	Metrics *metrics.Engine
	Logger  log.Logger
}

// TxSource is what the engine needs of a mempool.
type TxSource interface {
	payloads.TxSource
	loop.Mempool
}

// Engine runs one consensus chain at a time: the one that starts at the driver's origin.
// It holds the parts that outlast a chain, and none of them holds it.
type Engine struct {
	cfg      Config
	peers    *peers.Table
	board    *view.Board
	sender   *wire.Sender
	herald   *gossip.Herald
	queue    *serve.Queue
	bridge   *bridge.Bridge
	receiver *receiver
	// keeper is nil without a remote signer.
	keeper *votingkey.Keeper
	offers gossip.Offers
	// barred says that the era's probation will not end by itself.
	barred atomic.Bool
	// era is nil before Open.
	era *era
}

// New registers an engine with the network.
func New(cfg Config) *Engine {
	cfg.Chain.Scheme = cfg.BLS
	e := &Engine{cfg: cfg, peers: peers.NewTable(), board: &view.Board{}, queue: serve.NewQueue(cfg.Network, cfg.Logger)}
	e.sender = &wire.Sender{Network: cfg.Network, Peers: e.peers, Asked: wire.NewAsked(cfg.Network.Expect), Metrics: cfg.Metrics, Logger: cfg.Logger}
	e.herald = gossip.NewHerald(gossip.Config{
		Genesis: cfg.Genesis, View: e.board.View, Base: cfg.Driver.Base, Executed: executedBy(cfg.Driver),
		Peers: e.peers, Sender: e.sender, Logger: cfg.Logger,
	})
	e.bridge = bridge.New(bridge.Config{
		Driver: cfg.Driver, Peers: e.peers, Sender: e.sender, Drop: cfg.Network.Drop, Board: e.board,
		Timeout: cfg.Timing.Timeout, Logger: cfg.Logger,
	})
	e.receiver = &receiver{
		peers: e.peers, asked: e.sender.Asked, queue: e.queue, herald: e.herald, bridge: e.bridge,
		blame: cfg.Network.Blame, metrics: cfg.Metrics, budgets: newBudgets(),
	}
	for _, channel := range []network.Channel{network.Consensus, network.Sync} {
		cfg.Network.Handle(channel, handler{e.receiver, channel})
	}
	e.offers = gossip.Offers{Book: cfg.VotingKeys, Executed: executedBy(cfg.Driver), Peers: e.peers.All, Sender: e.sender}
	if cfg.Ring != nil {
		e.keeper = votingkey.NewKeeper(votingkey.Config{
			Ring: cfg.Ring, Book: cfg.VotingKeys, Guardian: cfg.Guardian, TakeOver: cfg.ResumeVoting, CatchingUp: e.board.CatchingUp,
			Barred: e.barred.Load, Offer: e.offers.Tell, Rekeyed: cfg.Network.Rekey, Logger: cfg.Logger,
			Executed: func() (int64, <-chan struct{}) {
				p := cfg.Driver.Progress()
				return p.Height, p.Next
			},
		})
	}
	return e
}

// Courier returns what carries the driver's precommits and commits.
func (e *Engine) Courier() driver.Courier { return e.sender }

func (e *Engine) dirOf(at origin.Place) string { return store.Dir(e.cfg.Dir, at.Height) }

func (e *Engine) openChain(at origin.Place, first func() (*pb.EpochRecord, error)) (*store.Chain, error) {
	if err := store.MakeDir(e.dirOf(at)); err != nil {
		return nil, err
	}
	db, err := database.Open(store.ChainName(at.Version), e.cfg.Backend, e.dirOf(at))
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
func (e *Engine) StartAt(at origin.Place, epoch *pb.EpochRecord) error {
	// An earlier start may have left a chain that begins at an epoch which peers have pruned.
	if err := os.RemoveAll(filepath.Join(e.dirOf(at), store.ChainName(at.Version)+".db")); err != nil {
		return err
	}
	chain, err := e.openChain(at, func() (*pb.EpochRecord, error) { return epoch, nil })
	if err != nil {
		return err
	}
	return chain.Close()
}

// Close releases what Open opened. Run must not be running.
func (e *Engine) Close() error {
	if e.era != nil {
		return e.era.close()
	}
	return nil
}

// Open reads the chain and the voting state from disk.
func (e *Engine) Open() error {
	opened, err := e.openEra()
	if err == nil {
		e.era = opened
		e.receiver.current.Store(opened.entry)
	}
	return err
}

// haltInterval is how often a halted node tells its peers so.
const haltInterval = 250 * time.Millisecond

var errHalted = errors.New("reached the halt height")

// Run works until ctx ends or the halt height is executed. Any error is fatal.
func (e *Engine) Run(ctx context.Context) error {
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return e.runEras(running) })
	group.Go(func() error { return e.watchHalt(running) })
	group.Go(func() error {
		e.queue.Run(running)
		return nil
	})
	if err := group.Wait(); !errors.Is(err, errHalted) && ctx.Err() == nil {
		return err
	}
	return nil
}

// runEras runs consensus until a peer proves blocks that it did not make, imports
// those, and starts again from wherever the origin then lies.
func (e *Engine) runEras(ctx context.Context) error {
	for {
		current := e.era
		group, running := errgroup.WithContext(ctx)
		group.Go(func() error { return current.loop.Run(running) })
		group.Go(func() error { return current.executor.Run(running) })
		if e.keeper != nil {
			group.Go(func() error { return e.keeper.Run(running) })
		}
		if !e.cfg.Pipelined {
			group.Go(func() error { return e.bridge.Await(running) })
		}
		err := group.Wait()
		closeErr := current.close()
		var found *bridge.FoundError
		if !errors.As(err, &found) || closeErr != nil {
			return errors.Join(err, closeErr)
		}
		if err := e.bridge.Import(ctx, found); err != nil {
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
	behind := func(p peers.Peer) bool { return p.Status.GetExecuted() < e.cfg.HaltHeight }
	for first := true; first || time.Now().Before(deadline) && len(e.peers.Matching(behind)) > 0; first = false {
		e.herald.Announce()
		if !tasks.Sleep(ctx, haltInterval) {
			return nil
		}
	}
	return errHalted
}

// CatchingUp reports whether the node is fetching blocks from well behind the network.
func (e *Engine) CatchingUp() bool { return e.board.CatchingUp() }

// Reachable reports whether there is a route to a member.
func (e *Engine) Reachable(member *pb.Member) bool {
	return e.cfg.Network.Reachable(network.Address(member.Address))
}

// ClockAhead returns the median of how far the local clock is ahead of the
// proposals from each peer, and the number of peers.
func (e *Engine) ClockAhead() (time.Duration, int) { return e.peers.ClockAhead() }

// View returns the latest view, or nil before Open.
func (e *Engine) View() *view.View { return e.board.View() }
