package cosmos

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/cosmos/cosmos-sdk/server"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/portable"
)

func TestOnlyTheUnsafeResetRemovesTheVotingState(t *testing.T) {
	c := newChain(t, portable.Compatible)
	require.NoError(t, c.start(c.adopted(server.StartCmdOptions{}), "--halt-height", "3"))
	origin := filepath.Join(home.DataDir(c.conf), "origin-0")
	stores := []string{filepath.Join(origin, "chain-v2.db"), filepath.Join(c.conf.DBDir(), "blockstore.db"), filepath.Join(c.conf.DBDir(), "state.db")}
	for _, store := range stores {
		require.DirExists(t, store)
	}

	require.NoError(t, c.run(c.adopted(server.StartCmdOptions{}), "comet", "reset-state"))
	for _, store := range stores {
		require.NoDirExists(t, store)
	}
	require.FileExists(t, filepath.Join(origin, "journal"))

	require.NoError(t, c.run(c.adopted(server.StartCmdOptions{}), "tendermint", "unsafe_reset_all"))
	require.NoDirExists(t, origin)
}

func TestAResetWithoutAHomeSparesTheWorkingDirectory(t *testing.T) {
	c := newChain(t, portable.Compatible)
	t.Chdir(t.TempDir())
	bystander := filepath.Join("data", "state.db")
	require.NoError(t, os.MkdirAll(bystander, 0o700))
	for _, reset := range []string{"reset-state", "unsafe-reset-all"} {
		root := c.adopted(server.StartCmdOptions{})
		root.PersistentPreRunE = nil
		require.ErrorContains(t, c.run(root, "comet", reset), "no home was loaded")
		require.DirExists(t, bystander)
	}
}

func TestAPipelinedChainCannotBeBootstrapped(t *testing.T) {
	c := newChain(t, portable.Pipelined)
	require.ErrorContains(t, c.run(c.adopted(server.StartCmdOptions{}), "comet", "bootstrap-state", "--height", "5"), "statesync.enable")
}
