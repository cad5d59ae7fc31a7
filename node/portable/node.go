// Package portable runs a LinSBFT node in a program that is built with CometBFT v0.38, v0.39 or v0.40.
// It is package node without the features that v0.38 lacks, which [WithExtras] adds.
package portable

import (
	"context"
	"errors"
	"sync"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	rpcclient "github.com/cometbft/cometbft/rpc/client"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/internal/plugin"
)

// Mode says how blocks reach the application.
type Mode string

const (
	// Pipelined puts a payload in every block. It is for applications that do not shape their own blocks.
	Pipelined = Mode(home.Pipelined)
	// Compatible keeps CometBFT's call order and commits, for any application.
	Compatible = Mode(home.Compatible)
)

// Init writes whichever files of a one-validator chain a home lacks, and returns its configuration.
func Init(root string, mode Mode) (*cfg.Config, error) {
	conf, err := LoadConfig(root)
	if err != nil {
		return nil, err
	}
	return conf, home.Init(conf, home.DefaultParams(home.Mode(mode)))
}

// LoadConfig reads a home's config.toml over CometBFT's defaults.
func LoadConfig(root string) (*cfg.Config, error) { return home.LoadConfig(root) }

// Option changes how [Run] runs.
type Option func(*options)

type options struct {
	app        abcitypes.Application
	logger     log.Logger
	haltHeight int64
	uplinkRate int64
	resume     bool
	// certificates is nil if config.toml is to say.
	certificates *string
	started      func(Client)
	local        func(rpcclient.Client)
	extras       plugin.Parts
}

// WithApplication runs an application in process, in place of the configured
// proxy_app. As under CometBFT, it gets one call at a time.
func WithApplication(app abcitypes.Application) Option { return func(o *options) { o.app = app } }

// WithLogger sets the logger. Without it the node is silent.
func WithLogger(logger log.Logger) Option { return func(o *options) { o.logger = logger } }

// WithHaltHeight stops the node after that block, having signed nothing for a later one.
func WithHaltHeight(height int64) Option { return func(o *options) { o.haltHeight = height } }

// WithUplinkRate tells the node how many bytes a second it can send to all peers together.
// It keeps transactions below that, so that votes do not queue behind them.
func WithUplinkRate(bytesPerSecond int64) Option {
	return func(o *options) { o.uplinkRate = bytesPerSecond }
}

// WithResumeVoting lets a validator vote again after its voting state was lost. The
// operator must first make sure that no other process has the key.
func WithResumeVoting() Option { return func(o *options) { o.resume = true } }

// WithCertificates takes the place of linsbft.certificates in config.toml. "listed" asks a compatible
// chain to do without threshold keys, which it does once a quorum asks. "" asks for nothing.
func WithCertificates(form string) Option { return func(o *options) { o.certificates = &form } }

// Client queries the application and submits transactions without a socket.
type Client = rpcclient.ABCIClient

// WithStarted has started called once the node serves. It must return promptly.
func WithStarted(started func(Client)) Option { return func(o *options) { o.started = started } }

// WithLocalClient has use called once the node serves, with a client for all of CometBFT's
// RPC that needs no socket. It must return promptly. The client is good until [Run] returns.
func WithLocalClient(use func(rpcclient.Client)) Option { return func(o *options) { o.local = use } }

// Extras holds the features that need a CometBFT newer than v0.38. Package extras makes it.
type Extras = plugin.Set

// WithExtras adds libp2p and the "app" mempool, whose settings are otherwise refused.
func WithExtras(extras Extras) Option { return func(o *options) { o.extras = plugin.Unpack(extras) } }

func collect(opts []Option) options {
	o := options{logger: log.NewNopLogger()}
	for _, option := range opts {
		option(&o)
	}
	return o
}

// Run runs a node. It returns nil once ctx ends or the halt height is reached,
// and otherwise the reason why the node had to stop.
func Run(ctx context.Context, conf *cfg.Config, opts ...Option) error {
	n := &node{conf: conf, options: collect(opts)}
	n.ctx, n.fail = context.WithCancelCause(ctx)
	defer n.fail(nil)
	err := n.run()
	// What went wrong first explains the rest: a lost application fails every call.
	if n.ctx.Err() != nil {
		if err = context.Cause(n.ctx); errors.Is(err, context.Cause(ctx)) {
			err = nil
		}
	}
	n.fail(nil)
	if n.engine != nil {
		err = errors.Join(err, n.engine.Close()) // first, as peers may be waiting on it
	}
	return errors.Join(err, n.close())
}

// background runs work until the node closes it. A failure stops the node.
func (n *node) background(work func(context.Context) error) {
	ctx, stop := context.WithCancel(context.WithoutCancel(n.ctx))
	var done sync.WaitGroup
	done.Go(func() {
		if err := work(ctx); err != nil {
			n.fail(err)
		}
	})
	n.onClose(func() error {
		stop()
		done.Wait()
		return nil
	})
}

// onClose adds to what close does, last first.
func (n *node) onClose(closer func() error) { n.closers = append(n.closers, closer) }

func (n *node) onStop(stop func()) {
	n.onClose(func() error {
		stop()
		return nil
	})
}

func (n *node) close() (err error) {
	for i := len(n.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, n.closers[i]())
	}
	return err
}
