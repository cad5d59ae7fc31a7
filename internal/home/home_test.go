package home_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/gofrs/flock"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/linsbft/linsbft/internal/home"
)

func newHome(t *testing.T) *cfg.Config {
	t.Helper()
	conf := cfg.DefaultConfig().SetRoot(t.TempDir())
	require.NoError(t, home.Init(conf, home.DefaultParams(home.Pipelined)))
	return conf
}

func configFile(conf *cfg.Config) string {
	return filepath.Join(conf.RootDir, "config", "config.toml")
}

func allFiles(conf *cfg.Config) []string {
	return []string{configFile(conf), conf.GenesisFile(), conf.NodeKeyFile(), conf.PrivValidatorKeyFile(), conf.PrivValidatorStateFile()}
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}

func write(t *testing.T, path, text string) {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
}

func signAt(t *testing.T, conf *cfg.Config, height int64) {
	t.Helper()
	validator, err := home.LoadValidator(conf)
	require.NoError(t, err)
	require.NoError(t, validator.SignVote("chain", &cmtproto.Vote{Type: cmtproto.PrecommitType, Height: height}))
}

type loadedHome struct {
	config    *cfg.Config
	genesis   *home.Genesis
	validator *privval.FilePV
	nodeKey   *p2p.NodeKey
}

func load(t *testing.T, root string) loadedHome {
	t.Helper()
	conf, err := home.LoadConfig(root)
	require.NoError(t, err)
	genesis, err := home.LoadGenesis(conf.GenesisFile())
	require.NoError(t, err)
	validator, err := home.LoadValidator(conf)
	require.NoError(t, err)
	nodeKey, err := home.LoadNodeKey(conf)
	require.NoError(t, err)
	return loadedHome{conf, genesis, validator, nodeKey}
}

func TestCometBFTReadsWhatInitWrites(t *testing.T) {
	conf := newHome(t)
	signAt(t, conf, 7)
	ours := load(t, conf.RootDir)

	doc, err := types.GenesisDocFromFile(conf.GenesisFile())
	require.NoError(t, err)
	require.Equal(t, doc, ours.genesis.Doc)
	require.Equal(t, home.DefaultParams(home.Pipelined), ours.genesis.Params)
	require.Equal(t, privval.LoadFilePV(conf.PrivValidatorKeyFile(), conf.PrivValidatorStateFile()), ours.validator)
	require.Equal(t, ours.validator.Key.PubKey, doc.Validators[0].PubKey)
	nodeKey, err := p2p.LoadNodeKey(conf.NodeKeyFile())
	require.NoError(t, err)
	require.Equal(t, nodeKey, ours.nodeKey)

	for _, secret := range []string{conf.NodeKeyFile(), conf.PrivValidatorKeyFile()} {
		info, err := os.Stat(secret)
		require.NoError(t, err)
		require.Equal(t, os.FileMode(0o600), info.Mode().Perm())
	}
}

func TestInitOverwritesNothing(t *testing.T) {
	conf := newHome(t)
	signAt(t, conf, 7)
	before := load(t, conf.RootDir)
	conf.Moniker = "another"
	require.NoError(t, home.Init(conf, home.DefaultParams(home.Compatible)))
	require.Equal(t, before, load(t, conf.RootDir))
}

func TestEncodingsGiveTheSameHome(t *testing.T) {
	for name, saveAs := range map[string]encoding.Encoding{
		"UTF-8 with mark":       unicode.UTF8BOM,
		"UTF-16LE with mark":    unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE with mark":    unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE without mark": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE without mark": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE with mark":    utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE with mark":    utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		t.Run(name, func(t *testing.T) {
			conf := newHome(t)
			conf.Moniker = "Zürich"
			require.NoError(t, home.SaveConfig(conf))
			signAt(t, conf, 7)
			want := load(t, conf.RootDir)
			for _, path := range allFiles(conf) {
				text, err := saveAs.NewEncoder().String(strings.ReplaceAll(read(t, path), "\n", "\r\n"))
				require.NoError(t, err)
				write(t, path, text)
			}
			require.Equal(t, want, load(t, conf.RootDir))
			require.Equal(t, "Zürich", want.config.Moniker)
		})
	}
}

func TestResetForgetsTheChainAndKeepsTheKeys(t *testing.T) {
	conf := newHome(t)
	fresh := load(t, conf.RootDir)
	signAt(t, conf, 7)
	write(t, filepath.Join(home.DataDir(conf), "votes"), "data")
	write(t, conf.P2P.AddrBookFile(), "{}")

	require.NoError(t, home.Reset(conf, true))
	require.NoDirExists(t, home.DataDir(conf))
	require.FileExists(t, conf.P2P.AddrBookFile())
	require.Equal(t, fresh, load(t, conf.RootDir))

	require.NoError(t, home.Reset(conf, false))
	require.NoFileExists(t, conf.P2P.AddrBookFile())
}

func TestResetRefusesToDeleteKeys(t *testing.T) {
	conf := newHome(t)
	conf.DBPath = "."
	require.ErrorContains(t, home.Reset(conf, false), "nothing was removed")
	require.FileExists(t, conf.PrivValidatorKeyFile())
}

func TestResetRefusesWhileTheDataIsInUse(t *testing.T) {
	conf := newHome(t)
	path := filepath.Join(conf.DBDir(), "state.db", "LOCK")
	write(t, path, "")
	lock := flock.New(path)
	require.NoError(t, lock.Lock())
	require.ErrorContains(t, home.Reset(conf, false), "stop the node first")
	require.FileExists(t, path)

	require.NoError(t, lock.Unlock())
	require.NoError(t, home.Reset(conf, false))
	require.NoFileExists(t, path)
}
