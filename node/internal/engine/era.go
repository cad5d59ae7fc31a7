package engine

import (
	"crypto/rand"
	"errors"
	"path/filepath"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/node/internal/engine/blocksync"
	"github.com/linsbft/linsbft/node/internal/engine/executor"
	"github.com/linsbft/linsbft/node/internal/engine/gossip"
	"github.com/linsbft/linsbft/node/internal/engine/loop"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/probation"
	"github.com/linsbft/linsbft/node/internal/engine/serve"
	"github.com/linsbft/linsbft/node/internal/engine/tasks"
	"github.com/linsbft/linsbft/node/internal/engine/votelog"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// era holds the parts that work on one consensus chain. It only starts and closes them.
type era struct {
	chain    *store.Chain
	votes    *votelog.Log
	tasks    *tasks.Group
	loop     *loop.Loop
	executor *executor.Executor
	// entry is where peers' packets go.
	entry  *entry
	closed bool
}

// openEra reads the chain that starts at the driver's origin, and connects its parts.
func (e *Engine) openEra() (*era, error) {
	at := origin.Of(e.cfg.Driver.Progress())
	chain, err := e.openChain(at, func() (*pb.EpochRecord, error) { return e.cfg.Driver.OriginRecord(e.cfg.Params) })
	if err != nil {
		return nil, err
	}
	r := &era{chain: chain, tasks: tasks.NewGroup()}
	e.barred.Store(false)
	// A voting key that is found before the network starts spares it a reconnection.
	if err = e.connect(r, at); err == nil && e.keeper != nil {
		err = e.keeper.Step(time.Now())
	}
	if err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

func (e *Engine) connect(r *era, at origin.Place) error {
	cfg, chain, ctx, timeout := e.cfg, r.chain, r.tasks.Context(), e.cfg.Timing.Timeout
	// A killed process leaves blocks in the page cache only, and the next vote will build on them.
	if err := chain.Sync(); err != nil {
		return err
	}
	stored, err := chain.Stored()
	if err != nil {
		return err
	}
	executed := executedBy(cfg.Driver)
	pool := payloads.NewPool(payloads.Config{
		Progress: cfg.Driver.Progress, Txs: cfg.Txs, Frames: cfg.Driver, Gossiped: cfg.Gossiped,
		Peers: e.peers, Sender: e.sender, Tasks: r.tasks, Timeout: timeout,
	})
	archive := payloads.Archive{Pool: pool, Kept: chain.KeptPayload, Stored: cfg.Driver.StoredPayload}
	epoch, err := consensus.NewEpoch(cfg.Chain, stored.Epoch)
	if err != nil {
		return err
	}
	r.votes, err = votelog.Open(votelog.Config{
		Path: filepath.Join(e.dirOf(at), "journal"), Address: cfg.Address, Seated: epoch.Seat(cfg.Address) >= 0, Epoch: chain.Epoch,
		OriginVersion: at.Version, Payloads: pool, Executed: executed, SyncChain: chain.Sync, Logger: cfg.Logger,
	}, &stored)
	if err != nil {
		return err
	}
	r.executor = executor.New(executor.Config{
		Pipelined: cfg.Pipelined, Driver: cfg.Driver, Chain: chain, Payloads: pool, Find: archive.Find, View: e.board.View,
	})
	r.entry = &entry{
		origin: at, inbox: loop.NewInbox(ctx, e.board), payloads: pool, commits: cfg.Driver,
		evidence: gossip.Evidence{Pool: cfg.Driver, Ledger: chain, Sender: e.sender},
		offers:   e.offers,
		server: &serve.Server{
			Queue: e.queue, Sender: e.sender, Blocks: cfg.Driver, Executed: executed, Final: chain.Final,
			Held: pool.Get, Find: archive.Find, Closed: func() bool { return ctx.Err() != nil },
		},
	}
	syncer := blocksync.New(blocksync.Config{
		Origin: at, Executed: executed, Payloads: pool, Sender: e.sender, Peers: e.peers,
		Drop: cfg.Network.Drop, Board: e.board, Timeout: timeout, Logger: cfg.Logger,
	})
	secrets := store.Secrets(filepath.Join(e.dirOf(at), "secrets"))
	r.loop, err = loop.New(loop.Config{
		Origin: at, Pipelined: cfg.Pipelined, Address: cfg.Address,
		Follower: consensus.Config{Chain: cfg.Chain, Timing: cfg.Timing}, Voter: voter(cfg, secrets),
		Offers: e.offers, CheckSigners: e.checkSigners(),
		Probation: probation.Config{
			Address: cfg.Address, Origin: at, Resume: cfg.ResumeVoting, Barred: e.barred.Store, Epoch: chain.Epoch, Peers: e.peers,
			Reachable: cfg.Network.Reachable, CatchingUp: e.board.CatchingUp, Timeout: timeout, Logger: cfg.Logger,
		},
		Chain: chain, Secrets: secrets, Votes: r.votes, Sync: syncer, Board: e.board,
		Inbox: r.entry.inbox, Tasks: r.tasks, Payloads: pool, Driver: cfg.Driver, Builder: cfg.Driver,
		Mempool: cfg.Txs, Executor: r.executor,
		Network: cfg.Network, Peers: e.peers.All, Post: e.sender.Post, AnswerChain: r.entry.server.AnswerChain,
		Herald: e.herald, Evidence: r.entry.evidence, Metrics: cfg.Metrics, Logger: cfg.Logger,
	}, stored)
	return err
}

// checkSigners returns nil unless commits are to be searched. Pipelined mode has none.
func (e *Engine) checkSigners() func() error {
	if e.cfg.Pipelined || e.cfg.DoubleSignCheck == 0 {
		return nil
	}
	return func() error { return e.cfg.Driver.CheckSignedElsewhere(e.cfg.DoubleSignCheck) }
}

// voter returns the setting of a machine that may sign.
func voter(cfg Config, secrets store.Secrets) consensus.Config {
	scheme := cfg.BLS
	scheme.Secrets, scheme.Rand = secrets.ForEpoch, rand.Reader
	cfg.Chain.Scheme = scheme
	return consensus.Config{Chain: cfg.Chain, Timing: cfg.Timing, Address: cfg.Address, Signer: cfg.Signer}
}

func executedBy(d *driver.Driver) func() int64 {
	return func() int64 { return d.Progress().Height }
}

func (r *era) close() error {
	if r.closed {
		return nil
	}
	r.closed = true
	r.tasks.Stop(nil)
	r.tasks.Wait()
	if r.entry != nil {
		r.entry.inbox.Discard()
	}
	err := r.chain.Close()
	if r.votes != nil {
		err = errors.Join(err, r.votes.Close())
	}
	return err
}
