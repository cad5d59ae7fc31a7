package home_test

import (
	"path/filepath"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

func homeWithConfig(t *testing.T, text string) string {
	t.Helper()
	root := t.TempDir()
	write(t, filepath.Join(root, "config", "config.toml"), text)
	return root
}

func TestHomeWithoutConfigHasTheDefaults(t *testing.T) {
	root := t.TempDir()
	conf, err := home.LoadConfig(root)
	require.NoError(t, err)
	require.Equal(t, cfg.DefaultConfig().SetRoot(root), conf)
}

func TestConfigTakesValuesWithOrWithoutQuotes(t *testing.T) {
	root := homeWithConfig(t, `
moniker = 7
key_of_another_version = true
[rpc]
cors_allowed_methods = ["GET"]
[statesync]
rpc_servers = "a:1,b:2"
[mempool]
size = "010"
recheck = "false"
[consensus]
timeout_commit = 0
timeout_propose = "250ms"
`)
	want := cfg.DefaultConfig().SetRoot(root)
	want.Moniker = "7"
	want.RPC.CORSAllowedMethods = []string{"GET"}
	want.StateSync.RPCServers = []string{"a:1", "b:2"}
	want.Mempool.Size = 10
	want.Mempool.Recheck = false
	want.Consensus.TimeoutCommit = 0
	want.Consensus.TimeoutPropose = 250 * time.Millisecond

	conf, err := home.LoadConfig(root)
	require.NoError(t, err)
	require.Equal(t, want, conf)
}

func TestConfigErrorsNameThePlace(t *testing.T) {
	for text, want := range map[string]string{
		"\nmoniker = node":                       "line 2, column",
		"[consensus]\ntimeout_commit = 5":        "'consensus.timeout_commit' expected a duration with its unit",
		"[consensus]\ntimeout_commit = \"-1s\"":  "timeout_commit",
		"[mempool]\nsize = 1.5":                  "'mempool.size' expected a whole number",
		"[p2p]\npex = \"maybe\"":                 "'p2p.pex' expected true or false",
		"[statesync]\nmax_snapshot_chunks = -1":  "'statesync.max_snapshot_chunks'",
		"\n# caf\xe9":                            "line 2: the text is not UTF-8",
		"rpc = 5":                                "'rpc'",
		"moniker = \"one\"\nmoniker = \"other\"": "moniker is already defined",
	} {
		_, err := home.LoadConfig(homeWithConfig(t, text))
		require.ErrorContains(t, err, "config.toml: ")
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "\n")
	}
}

func TestFlagsBeatTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	root := homeWithConfig(t, "moniker = \"file\"\nproxy_app = \"file\"\ndb_dir = \"file\"")
	t.Setenv("CMT_MONIKER", "env")
	t.Setenv("CMTPROXY_APP", "env")
	t.Setenv("CMT_MEMPOOL_KEEP_INVALID_TXS_IN_CACHE", "true")

	conf, err := home.LoadCommandConfig(root, map[string]string{"moniker": "flag", "home": "elsewhere"})
	require.NoError(t, err)
	require.Equal(t, []string{"flag", "env", "file", root}, []string{conf.Moniker, conf.ProxyApp, conf.DBPath, conf.RootDir})
	require.True(t, conf.Mempool.KeepInvalidTxsInCache)

	conf, err = home.LoadConfig(root)
	require.NoError(t, err)
	require.Equal(t, "file", conf.Moniker)

	t.Setenv("CMT_CONSENSUS_TIMEOUT_COMMIT", "soon")
	_, err = home.LoadCommandConfig(root, nil)
	require.ErrorContains(t, err, "$CMT_CONSENSUS_TIMEOUT_COMMIT: ")
}

func TestSaveConfigKeepsTheOldFileRatherThanABrokenOne(t *testing.T) {
	conf := newHome(t)
	before := read(t, configFile(conf))
	conf.Moniker = `the "best" node`
	require.ErrorContains(t, home.SaveConfig(conf), "config.toml")
	require.Equal(t, before, read(t, configFile(conf)))
}
