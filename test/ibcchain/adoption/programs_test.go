//go:build e2e

package adoption

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// programs holds the paths of the chain's three releases, and of CometBFT's remote signer.
type programs struct {
	stock, adopted, returned, signer string
}

// buildPrograms builds in this module, whose CometBFT is not the engine's.
func buildPrograms(t *testing.T) programs {
	t.Helper()
	dir := filepath.Join(testnet.Root(t), "build", "test", "ibcchain")
	build := exec.CommandContext(t.Context(), "go", "build", "-o", dir+string(filepath.Separator),
		"../cmd/...", "github.com/cometbft/cometbft/cmd/priv_val_server")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return programs{
		stock:    filepath.Join(dir, "stock"),
		adopted:  filepath.Join(dir, "adopted"),
		returned: filepath.Join(dir, "returned"),
		signer:   filepath.Join(dir, "priv_val_server"),
	}
}
