// Package plugin names what package extras gives package portable, which cannot import it.
package plugin

import (
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/proxy"

	"github.com/linsbft/linsbft/internal/driver/app"
	"github.com/linsbft/linsbft/node/internal/network"
)

// Parts are the features that CometBFT v0.38 lacks. Each is nil in a node without them.
type Parts struct {
	Libp2p     network.Libp2p
	AppMempool func(AppMempoolConfig) AppMempool
	// Calls lets that mempool reach a remote application.
	Calls app.Calls
}

// AppMempoolConfig is what the "app" mempool works with.
type AppMempoolConfig struct {
	Mempool *cfg.MempoolConfig
	App     proxy.AppConnMempool
	// Paused has it wait for Resume, as during state sync.
	Paused  bool
	Metrics *mempool.Metrics
	Logger  log.Logger
}

// AppMempool is the mempool whose transactions the application keeps.
type AppMempool struct {
	Pool    mempool.Mempool
	Reactor p2p.Reactor
	Resume  func()
}

// Set carries the parts through exported functions without making them part of the API.
type Set struct{ parts Parts }

// Pack returns the set of those parts.
func Pack(parts Parts) Set { return Set{parts} }

// Unpack undoes [Pack].
func Unpack(set Set) Parts { return set.parts }
