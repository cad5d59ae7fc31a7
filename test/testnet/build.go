package testnet

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gofrs/flock"
	"github.com/stretchr/testify/require"
)

// Engine is a consensus engine, named by its main package, with a version if go.mod has another, or by its commit.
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
	if _, version, pinned := strings.Cut(string(e), "@"); pinned {
		return stockBinary(tb, e, version)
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

// buildOnce takes a main package, which may end in the @version that the module pins.
func buildOnce(tb testing.TB, moduleDir, program string, flags ...string) string {
	tb.Helper()
	root := Root(tb)
	mainPackage, _, _ := strings.Cut(program, "@")
	// The whole import path is used because its last element may not be unique.
	binary := filepath.Join(root, "build", "test", filepath.FromSlash(program), path.Base(mainPackage))
	builds.Lock()
	defer builds.Unlock()
	if _, done := builds.results[program]; !done {
		builds.results[program] = build(filepath.Join(root, moduleDir), mainPackage, binary, flags...)
	}
	require.NoError(tb, builds.results[program])
	return binary
}

func build(moduleDir, mainPackage, binary string, flags ...string) error {
	if err := os.MkdirAll(filepath.Dir(binary), 0o755); err != nil {
		return err
	}
	// Other test processes build to the same path.
	lock := flock.New(binary + ".lock")
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	cmd := exec.Command("go", slices.Concat([]string{"build", "-o", binary}, flags, []string{mainPackage})...)
	cmd.Dir = moduleDir
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building %s: %w\n%s", mainPackage, err, out)
	}
	return nil
}
