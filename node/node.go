// Package node runs a LinSBFT node. To embed one with an application:
//
//	conf, err := node.Init(home, node.Pipelined)
//	if err != nil {
//		return err
//	}
//	return node.Run(ctx, conf, node.WithApplication(app))
//
// A program that is built with CometBFT v0.38 uses package [portable] instead.
package node

import (
	"context"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	rpcclient "github.com/cometbft/cometbft/rpc/client"

	"github.com/linsbft/linsbft/node/extras"
	"github.com/linsbft/linsbft/node/portable"
)

// Mode says how blocks reach the application.
type Mode string

const (
	// Pipelined puts a payload in every block. It is for applications that do not shape their own blocks.
	Pipelined = Mode(portable.Pipelined)
	// Compatible keeps CometBFT's call order and commits, for any application.
	Compatible = Mode(portable.Compatible)
)

// Init writes whichever files of a one-validator chain a home lacks, and returns its configuration.
func Init(root string, mode Mode) (*cfg.Config, error) {
	return portable.Init(root, portable.Mode(mode))
}

// LoadConfig reads a home's config.toml over CometBFT's defaults.
func LoadConfig(root string) (*cfg.Config, error) { return portable.LoadConfig(root) }

// Option changes how [Run] runs.
type Option func(*options)

type options struct{ list []portable.Option }

func with(option portable.Option) Option {
	return func(o *options) { o.list = append(o.list, option) }
}

// WithApplication runs an application in process, in place of the configured
// proxy_app. As under CometBFT, it gets one call at a time.
func WithApplication(app abcitypes.Application) Option { return with(portable.WithApplication(app)) }

// WithLogger sets the logger. Without it the node is silent.
func WithLogger(logger log.Logger) Option { return with(portable.WithLogger(logger)) }

// WithHaltHeight stops the node after that block, having signed nothing for a later one.
func WithHaltHeight(height int64) Option { return with(portable.WithHaltHeight(height)) }

// WithUplinkRate tells the node how many bytes a second it can send to all peers together.
// It keeps transactions below that, so that votes do not queue behind them.
func WithUplinkRate(bytesPerSecond int64) Option {
	return with(portable.WithUplinkRate(bytesPerSecond))
}

// WithResumeVoting lets a validator vote again after its voting state was lost. The
// operator must first make sure that no other process has the key.
func WithResumeVoting() Option { return with(portable.WithResumeVoting()) }

// WithCertificates takes the place of linsbft.certificates in config.toml. "listed" asks a compatible
// chain to do without threshold keys, which it does once a quorum asks. "" asks for nothing.
func WithCertificates(form string) Option { return with(portable.WithCertificates(form)) }

// Client queries the application and submits transactions without a socket.
type Client = rpcclient.ABCIClient

// WithStarted has started called once the node serves. It must return promptly.
func WithStarted(started func(Client)) Option { return with(portable.WithStarted(started)) }

// WithLocalClient has use called once the node serves, with a client for all of CometBFT's
// RPC that needs no socket. It must return promptly. The client is good until [Run] returns.
func WithLocalClient(use func(rpcclient.Client)) Option { return with(portable.WithLocalClient(use)) }

// Run runs a node. It returns nil once ctx ends or the halt height is reached,
// and otherwise the reason why the node had to stop.
func Run(ctx context.Context, conf *cfg.Config, opts ...Option) error {
	o := options{list: []portable.Option{portable.WithExtras(extras.All())}}
	for _, option := range opts {
		option(&o)
	}
	return portable.Run(ctx, conf, o.list...)
}

// Unsupported lists the settings that keep a node from starting, each with what to do about it.
func Unsupported(conf *cfg.Config, mode Mode) []error {
	return portable.Unsupported(conf, portable.Mode(mode), portable.WithExtras(extras.All()))
}

// Rollback takes a stopped node's state back to a height, or by one block if that
// is 0, and returns the height and app hash. The block after it stays, to be
// executed again, unless hard is set. The voting state and the consensus chain are
// not touched, and the application must be taken back separately.
func Rollback(conf *cfg.Config, height int64, hard bool) (reached int64, appHash []byte, err error) {
	return portable.Rollback(conf, height, hard)
}

// Reindex indexes a stopped node's blocks again, from one height to another. Zero
// means the lowest or the highest stored. It calls progress after each block.
func Reindex(ctx context.Context, conf *cfg.Config, from, to int64, progress func(height, last int64)) error {
	return portable.Reindex(ctx, conf, from, to, progress)
}
