//go:build e2e

// Package release checks this build against what earlier releases offered and stored.
// Each has a folder in testdata, which scripts/record-release makes and nobody rewrites.
package release

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

var (
	recordFrom = flag.String("record-from", "", "directory with a release's linsbft and evmapp, for TestRecord")
	recordInto = flag.String("record-into", "", "that release's folder")
)

// programs are the two programs of one build.
type programs struct{ linsbft, evmapp string }

func current(t *testing.T) programs {
	return programs{testnet.LinSBFT.Binary(t), testnet.Build(t, "github.com/linsbft/linsbft/cmd/evmapp")}
}

// recorded returns the files of every release that match a pattern.
func recorded(t *testing.T, pattern string) []string {
	files, err := filepath.Glob(filepath.Join("testdata", "*", pattern))
	require.NoError(t, err)
	require.NotEmpty(t, files)
	return files
}

func TestRecord(t *testing.T) {
	if *recordFrom == "" {
		t.Skip("scripts/record-release runs this")
	}
	release := programs{filepath.Join(*recordFrom, "linsbft"), filepath.Join(*recordFrom, "evmapp")}
	list := strings.Join(surfaceOf(t, release, methodsIn(t, release.linsbft)), "\n") + "\n"
	require.NoError(t, os.WriteFile(filepath.Join(*recordInto, "surface.txt"), []byte(list), 0o644))
	for name, flags := range map[string][]string{
		"pipelined":  {"--v=5", "--mode=pipelined"},
		"compatible": {"--v=4", "--mode=compatible"},
		"evm":        {"--v=5", "--mode=pipelined", "--app=evm"},
	} {
		t.Run(name, func(t *testing.T) { recordHomes(t, release, filepath.Join(*recordInto, name+".tar.gz"), flags) })
	}
}
