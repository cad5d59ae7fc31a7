// Package evmapp is an Ethereum chain with proof of stake, as an ordinary ABCI
// application. It runs under LinSBFT in both modes and under CometBFT.
//
// Open an App, give it to an engine, and call Start with a way into that
// engine's mempool. Importing this package adds one precompile, at 0x1001, to
// go-ethereum's Osaka rules for the whole process.
package evmapp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	gethlog "github.com/ethereum/go-ethereum/log"
	"github.com/gofrs/flock"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
	"github.com/linsbft/linsbft/evmapp/internal/durable"
	"github.com/linsbft/linsbft/evmapp/internal/ethrpc"
	"github.com/linsbft/linsbft/evmapp/internal/pool"
	"github.com/linsbft/linsbft/evmapp/internal/snapshot"
	"github.com/linsbft/linsbft/evmapp/internal/txcodec"
)

var (
	errClosed  = errors.New("the application is closed")
	errNoChain = errors.New("the application has no chain yet: it needs InitChain or a snapshot")
)

// go-ethereum's logger is global and silent by default, even when it exits the
// process over a failed disk write.
var showGethErrors = sync.OnceFunc(func() {
	if !gethlog.Root().Enabled(context.Background(), slog.LevelError) {
		gethlog.SetDefault(gethlog.NewLogger(gethlog.NewTerminalHandlerWithLevel(os.Stderr, slog.LevelError, false)))
	}
})

// Submit hands a transaction to the engine's mempool, as broadcast_tx_async
// does, and returns the engine's error if that refuses. Calls come one at a
// time, never from inside an ABCI call, and the engine must keep their order.
type Submit func(ctx context.Context, tx []byte) error

// App is the ABCI application. It is safe for concurrent use.
type App struct {
	config    Config
	dir       string
	dirLock   *flock.Flock
	rpc       *ethrpc.Server // nil if turned off
	snapshots snapshot.Store

	startOnce sync.Once
	started   chan struct{}
	submit    Submit // set before started closes

	// mu is held for writing to open or close the chain, and for reading to use it.
	mu      sync.RWMutex
	closed  bool
	node    *node    // nil before genesis or state sync
	restore *restore // nil outside state sync
}

var _ abci.Application = (*App)(nil)

// node is an open chain and what works on it.
type node struct {
	chain   *chain.Chain
	decoder *txcodec.Decoder
	pool    *pool.Pool

	blockMu sync.Mutex
	decided *decided // between FinalizeBlock and Commit

	stopped      context.Context
	stop         context.CancelFunc
	background   sync.WaitGroup
	snapshotting sync.Mutex
}

// Open opens the application in config.Home and starts its JSON-RPC server. In
// a new home, that answers 503 until the engine has called InitChain or
// restored a snapshot.
func Open(config Config) (*App, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	if config.Logger == nil {
		config.Logger = log.NewNopLogger()
	}
	showGethErrors()
	dir, err := filepath.Abs(filepath.Join(config.Home, "data", "evm"))
	if err != nil {
		return nil, err
	}
	if err := durable.MkdirAll(dir); err != nil {
		return nil, err
	}
	app := &App{
		config:    config,
		dir:       dir,
		dirLock:   flock.New(filepath.Join(dir, "LOCK")),
		snapshots: snapshot.NewStore(dir),
		started:   make(chan struct{}),
	}
	if err := app.open(); err != nil {
		return nil, errors.Join(err, app.Close())
	}
	return app, nil
}

func (app *App) open() error {
	locked, err := app.dirLock.TryLock()
	if err != nil {
		return err
	}
	if !locked {
		return fmt.Errorf("%s is in use by another process", app.dir)
	}
	if c := app.config; c.RPCAddress != "" {
		app.rpc, err = ethrpc.Listen(ethrpc.Config{Address: c.RPCAddress, Origins: c.RPCOrigins, Hosts: c.RPCHosts, Tracing: c.Tracing})
		if err != nil {
			return err
		}
	}
	if exists, err := chain.Exists(app.dir); err != nil || !exists {
		return err
	}
	return app.openChain()
}

// Start begins to pass transactions from JSON-RPC to the engine, including
// those that came earlier. Only the first call has an effect.
func (app *App) Start(submit Submit) {
	app.startOnce.Do(func() {
		app.submit = submit
		close(app.started)
	})
}

// RPCAddress returns the host:port of the JSON-RPC server, or "" if it is off.
func (app *App) RPCAddress() string {
	if app.rpc == nil {
		return ""
	}
	return app.rpc.Address()
}

// Close stops the application. Stop the engine first: later ABCI calls fail.
func (app *App) Close() error {
	// The relay may be inside the engine, which may be calling CheckTx, so it
	// has to end before the lock is taken for writing.
	app.mu.RLock()
	n := app.node
	app.mu.RUnlock()
	if n != nil {
		n.halt()
	}

	app.mu.Lock()
	defer app.mu.Unlock()
	if app.closed {
		return nil
	}
	app.closed = true
	var err error
	if app.rpc != nil {
		err = app.rpc.Close()
	}
	return errors.Join(err, app.abandonRestore(), app.closeChain(), app.dirLock.Close())
}

// openChain needs app.mu for writing.
func (app *App) openChain() error {
	c, err := chain.Open(app.dir, app.config.CacheMB)
	if err != nil {
		return err
	}
	n := &node{chain: c, decoder: txcodec.NewDecoder(c.Signer), pool: pool.New(c)}
	if app.rpc != nil {
		if err := app.rpc.Attach(c, n.pool, n.decoder); err != nil {
			return errors.Join(err, c.Close())
		}
	}
	n.stopped, n.stop = context.WithCancel(context.Background())
	n.background.Go(func() {
		select {
		case <-app.started:
			n.pool.Relay(n.stopped, pool.Submit(app.submit), app.config.Logger)
		case <-n.stopped.Done():
		}
	})
	app.node = n
	head, height := c.Head()
	app.config.Logger.Info("Opened the Ethereum chain", "chain_id", c.Params.ChainID, "block", head.Number, "height", height, "rpc", app.RPCAddress())
	return nil
}

// closeChain needs app.mu for writing.
func (app *App) closeChain() error {
	n := app.node
	if n == nil {
		return nil
	}
	app.node = nil
	n.halt()
	return n.chain.Close()
}

func (n *node) halt() {
	n.blockMu.Lock() // so that no Commit starts a snapshot during the wait
	n.stop()
	n.blockMu.Unlock()
	n.background.Wait()
}

// use runs work on the open chain, and keeps it open meanwhile.
func use[T any](app *App, work func(*node) (T, error)) (T, error) {
	app.mu.RLock()
	defer app.mu.RUnlock()
	var none T
	switch {
	case app.closed:
		return none, errClosed
	case app.node == nil:
		return none, errNoChain
	}
	return work(app.node)
}
