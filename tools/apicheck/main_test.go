package main

import (
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// source holds the code of a module's packages, by directory.
type source map[string]string

var released = source{
	"front": `import "example.com/m/internal/home"
		type Driver struct{ Height int }
		func (*Driver) Run(Config) error { return nil }
		type Config struct{ Name string }
		type App interface{ Commit() }
		type Genesis = home.Genesis
		const Version = 1`,
	"user":          `import "example.com/m/front"; func Use(*front.Driver) {}`,
	"internal/home": `type Genesis struct{ Params Params }; type Params struct{ Mode string }; func Load() {}`,
	"test/tool":     `func Run() {}`,
}

const (
	thinFront = `import ("example.com/m/internal/home"; "example.com/m/internal/driver")
		type (Driver = driver.Host; Config = driver.Config; App = driver.App; Genesis = home.Genesis)
		const Version = 1`
	movedTypes = `type Host struct{ Height int }; type Config struct{ Name string };`
	movedRun   = `func (*Host) Run(Config) error { return nil };`
	movedApp   = `type App interface{ Commit() };`
)

func write(t *testing.T, changes source) string {
	dir, all := t.TempDir(), maps.Clone(released)
	maps.Copy(all, changes)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "go.mod"), []byte("module example.com/m\ngo 1.26\n"), 0o600))
	for path, code := range all {
		if code != "" {
			require.NoError(t, os.MkdirAll(filepath.Join(dir, path), 0o700))
			require.NoError(t, os.WriteFile(filepath.Join(dir, path, "code.go"), []byte("package "+filepath.Base(path)+"\n"+code), 0o600))
		}
	}
	return dir
}

func TestBreaks(t *testing.T) {
	before, err := record(write(t, nil))
	require.NoError(t, err)
	for name, c := range map[string]struct {
		changes source
		want    []string
	}{
		"types move behind aliases": {changes: source{"front": thinFront, "internal/driver": movedTypes + movedRun + movedApp}},
		"unreachable code changes": {changes: source{
			"internal/home": `type Genesis struct{ Params Params }; type Params struct{ Mode, More string }`, "test/tool": "",
		}},
		"a moved type loses a method and an interface gains one": {
			source{"front": thinFront, "internal/driver": movedTypes + `type App interface{ Commit(); More() }`},
			[]string{"front: (*Driver).Run: removed", "front: internal/driver.front.App.More: added"},
		},
		"a reachable internal type loses a field": {
			source{"internal/home": `type Genesis struct{ Params Params }; type Params struct{}`},
			[]string{"front: internal.Params.Mode: removed"},
		},
		"a function changes": {
			source{"user": `import "example.com/m/front"; func Use(*front.Config) {}`},
			[]string{"user: Use: changed from func(*front.Driver) to func(*front.Config)"},
		},
		"a package goes": {source{"user": ""}, []string{"user: removed"}},
	} {
		t.Run(name, func(t *testing.T) {
			after, err := record(write(t, c.changes))
			require.NoError(t, err)
			found, err := breaks(before, after)
			require.NoError(t, err)
			require.Equal(t, c.want, found)
		})
	}
}

func TestAcceptedChanges(t *testing.T) {
	same, broken := write(t, nil), write(t, source{"user": ""})
	snapshot, accepted := filepath.Join(t.TempDir(), "api.zip"), filepath.Join(t.TempDir(), "accepted.txt")
	require.NoError(t, run([]string{"record", same, snapshot}))
	require.NoError(t, os.WriteFile(accepted, nil, 0o600))
	require.ErrorContains(t, run([]string{"compare", broken, snapshot, accepted}), "user: removed")
	require.NoError(t, os.WriteFile(accepted, []byte("# A reason.\nuser: removed\n"), 0o600))
	require.NoError(t, run([]string{"compare", broken, snapshot, accepted}))
	require.ErrorContains(t, run([]string{"compare", same, snapshot, accepted}), "were not made")
}
