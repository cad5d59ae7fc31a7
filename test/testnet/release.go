package testnet

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/gofrs/flock"
	"github.com/stretchr/testify/require"
)

const (
	// Version1 is LinSBFT's last release of protocol version 1, named by its commit.
	// A test that runs it is skipped in a clone that lacks that commit.
	Version1 Engine = "cf70e8f196ef4f32d38f11c7fe4438f8be391b1c"
	// version1Variable names a program built from that commit, to save building it.
	version1Variable = "LINSBFT_TEST_VERSION1"
)

var version1 struct {
	once sync.Once
	err  error
}

func version1Binary(tb testing.TB) string {
	tb.Helper()
	if binary := os.Getenv(version1Variable); binary != "" {
		require.FileExists(tb, binary, "$%s", version1Variable)
		return binary
	}
	root := Root(tb)
	if err := exec.Command("git", "-C", root, "cat-file", "-e", string(Version1)+"^{commit}").Run(); err != nil {
		tb.Skipf("the upgrade is NOT tested: this copy lacks commit %.7s (%v). Run `git fetch --unshallow`, or set $%s to its program",
			Version1, err, version1Variable)
	}
	dir := filepath.Join(root, "build", "test", "version1")
	binary := filepath.Join(dir, "linsbft")
	version1.once.Do(func() { version1.err = buildCommit(root, string(Version1), dir, binary) })
	require.NoError(tb, version1.err)
	return binary
}

// buildCommit unpacks the source to the same place each time, since Go's build cache goes by path.
func buildCommit(root, commit, dir, binary string) error {
	source, archive := filepath.Join(dir, "source"), filepath.Join(dir, "source.tar")
	if err := os.MkdirAll(source, 0o755); err != nil {
		return err
	}
	lock := flock.New(source + ".lock")
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	// Left there, the source would be found by tools that search the tree.
	defer os.RemoveAll(source) //nolint:errcheck // the next run overwrites what is left
	for _, command := range [][]string{{"git", "-C", root, "archive", "-o", archive, commit}, {"tar", "-xf", archive, "-C", source}} {
		if out, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			return fmt.Errorf("unpacking commit %.7s: %w\n%s", commit, err, out)
		}
	}
	return build(source, string(LinSBFT), binary)
}
