package testnet

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/gofrs/flock"
	"github.com/stretchr/testify/require"
)

// Engine is a consensus engine, named by its main package or its commit.
type Engine string

const (
	// LinSBFT is this repository's engine.
	LinSBFT Engine = "github.com/linsbft/linsbft/cmd/linsbft"
	// CometBFT is the unmodified engine, at the version in go.mod.
	CometBFT Engine = "github.com/cometbft/cometbft/cmd/cometbft"
)

// Binary builds the engine and returns the path of its program.
func (e Engine) Binary(tb testing.TB) string {
	tb.Helper()
	if e == Version1 {
		return version1Binary(tb)
	}
	return Build(tb, string(e))
}

// Build builds a main package, given by its import path, and returns the path
// of the program. Each test process builds a package only once.
func Build(tb testing.TB, mainPackage string) string {
	tb.Helper()
	return buildOnce(tb, ".", mainPackage)
}

// Root returns the top directory of the repository.
func Root(tb testing.TB) string {
	tb.Helper()
	root, err := findRoot()
	require.NoError(tb, err, "finding the repository")
	return root
}

var findRoot = sync.OnceValues(func() (string, error) {
	out, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/linsbft/linsbft").Output()
	return strings.TrimSpace(string(out)), err
})

var builds = struct {
	sync.Mutex
	results map[string]error
}{results: make(map[string]error)}

func buildOnce(tb testing.TB, moduleDir, mainPackage string) string {
	tb.Helper()
	root := Root(tb)
	// The whole import path is used because its last element may not be unique.
	binary := filepath.Join(root, "build", "test", filepath.FromSlash(mainPackage), path.Base(mainPackage))
	builds.Lock()
	defer builds.Unlock()
	if _, done := builds.results[mainPackage]; !done {
		builds.results[mainPackage] = build(filepath.Join(root, moduleDir), mainPackage, binary)
	}
	require.NoError(tb, builds.results[mainPackage])
	return binary
}

func build(moduleDir, mainPackage, binary string) error {
	if err := os.MkdirAll(filepath.Dir(binary), 0o755); err != nil {
		return err
	}
	// Other test processes build to the same path.
	lock := flock.New(binary + ".lock")
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	cmd := exec.Command("go", "build", "-o", binary, mainPackage)
	cmd.Dir = moduleDir
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building %s: %w\n%s", mainPackage, err, out)
	}
	return nil
}
