package evmapp

import (
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/libs/log"
)

const minCacheMB = 32

// Config holds one node's settings. None of them affects consensus.
type Config struct {
	// Home is the node's directory, which may be the engine's own. The
	// application keeps its data in data/evm below it.
	Home string
	// RPCAddress is the host:port that serves JSON-RPC over both HTTP and
	// WebSocket. Port 0 picks a free one, and "" turns the server off.
	RPCAddress string
	// RPCOrigins lists the web pages that may call; "*" allows all.
	RPCOrigins []string
	// RPCHosts lists the host names that HTTP requests may use; "*" allows all.
	// IP addresses are always allowed.
	RPCHosts []string
	// Tracing serves debug_trace*, with which a caller can use much time and memory.
	Tracing bool
	// SnapshotInterval is the number of heights between state-sync snapshots.
	// 0 takes none.
	SnapshotInterval uint64
	// CacheMB is the memory for database and trie caches, at least 32.
	CacheMB int
	// Logger may be nil.
	Logger log.Logger
}

// DefaultConfig returns the default settings, which serve loopback only.
func DefaultConfig(home string) Config {
	return Config{
		Home:             home,
		RPCAddress:       "127.0.0.1:8545",
		RPCHosts:         []string{"localhost"},
		SnapshotInterval: 10_000,
		CacheMB:          256,
	}
}

func (c Config) validate() error {
	if c.Home == "" {
		return errors.New("no home directory is set")
	}
	if c.CacheMB < minCacheMB {
		return fmt.Errorf("cache of %d MB is below the minimum of %d", c.CacheMB, minCacheMB)
	}
	return nil
}
