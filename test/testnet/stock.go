package testnet

import (
	"path/filepath"
	"strings"
	"testing"
)

// Older releases of the unmodified engine. Each is pinned by the module of its version in test/stock.
const (
	CometBFT3821 = CometBFT + "@v0.38.21"
	// CometBFT3827 is built with pebbledb too.
	CometBFT3827 = CometBFT + "@v0.38.27"
	CometBFT394  = CometBFT + "@v0.39.4"
)

// Stock reports whether the engine is any release of CometBFT.
func (e Engine) Stock() bool { return strings.HasPrefix(string(e), string(CometBFT)) }

func stockBinary(tb testing.TB, e Engine, version string) string {
	tb.Helper()
	var flags []string
	if e == CometBFT3827 {
		flags = []string{"-tags", "pebbledb"}
	}
	return buildOnce(tb, filepath.Join("test", "stock", version), string(e), flags...)
}
