//go:build e2e

package e2e

import (
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

var (
	installOnce sync.Once
	errInstall  error
)

// runScript runs a client in the js folder, and returns what it prints.
func runScript(t *testing.T, script string, args ...string) string {
	t.Helper()
	dir := filepath.Join(testnet.Root(t), "test", "e2e", "js")
	installOnce.Do(func() {
		_, errInstall = testnet.TryRun(t, "npm", "ci", "--prefix", dir, "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline")
	})
	require.NoError(t, errInstall)
	return testnet.Run(t, append([]string{"node", filepath.Join(dir, script)}, args...)...)
}
