package doctor

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

func TestABackEndThatIsNotBuiltInIsAProblem(t *testing.T) {
	e, report := examOf(home.DefaultParams(home.Compatible))
	e.conf.DBBackend = "pebbledb"
	e.checkSettings("")
	require.Zero(t, e.problems)

	e.conf.DBBackend = "rocksdb"
	e.checkSettings("")
	require.Contains(t, report.String(), `PROBLEM  db_backend is "rocksdb", which is not built into this program`)
}

func TestWayBackFindings(t *testing.T) {
	e, report := examOf(home.DefaultParams(home.Compatible))
	e.conf.SetRoot(t.TempDir())
	finding := func() string {
		report.Reset()
		e.checkWayBack()
		return report.String()
	}
	require.Empty(t, finding())

	require.NoError(t, os.MkdirAll(home.DataDir(e.conf), 0o700))
	require.Contains(t, finding(), "is not known until the node has started")

	require.NoError(t, home.SaveWayBack(e.conf, home.WayBack{}))
	require.Contains(t, finding(), "ok       No evidence closes the way back")

	require.NoError(t, home.SaveWayBack(e.conf, home.WayBack{}.With(7).With(30).With(12)))
	require.Regexp(t, `^warning .* closed at height 7: .* a snapshot of height 30 or later`, finding())

	for text, want := range map[string]string{`{"version":2}`: "format version 2", "{": "is damaged"} {
		require.NoError(t, os.WriteFile(filepath.Join(home.DataDir(e.conf), "way-back.json"), []byte(text), 0o600))
		require.Regexp(t, "^PROBLEM .*"+want, finding())
	}
}
