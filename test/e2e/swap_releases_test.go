//go:build e2e

package e2e

import (
	"context"
	"debug/buildinfo"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// Releases differ in whether nil precommits count towards a block's time, and in the median of a tie.
// Each engine must sync a history in which that matters.
func TestSwapsWithEachRelease(t *testing.T) {
	for _, release := range []struct {
		version string
		engine  testnet.Engine
		backend string
	}{
		{"v0.38.21", testnet.CometBFT3821, "goleveldb"},
		{"v0.38.27", testnet.CometBFT3827, "pebbledb"},
		{"v0.39.4", testnet.CometBFT394, "goleveldb"},
		{"v0.40.1", testnet.CometBFT, "goleveldb"},
	} {
		t.Run(release.version, func(t *testing.T) {
			t.Parallel() // most of its time goes to CometBFT's waits
			built, err := buildinfo.ReadFile(release.engine.Binary(t))
			require.NoError(t, err)
			require.Equal(t, release.version, built.Main.Version)

			network := testnet.New(t, testnet.Spec{
				Powers: []int64{40, 10, 20, 30}, Engine: release.engine, App: recordedApp(t, "socket", withExtensions),
				Configure: func(c *cfg.Config) { c.DBBackend = release.backend },
			})
			// The last prevotes nil at once. With the first's prevote it has seen 2/3 and no polka, and precommits nil.
			first, hasty := network.Nodes[0], network.Nodes[3]
			usual := *hasty.Config().Consensus
			hasty.EditConfig(func(c *cfg.Config) { c.Consensus.TimeoutPropose, c.Consensus.TimeoutPrevote = 0, 0 })
			network.Start()
			committed := []testnet.Committed{first.Commit("under=cometbft")}
			waitCommit(t, first, "a nil precommit that moves the median", nilMovesMedian)
			network.Stop()
			hasty.EditConfig(func(c *cfg.Config) { *c.Consensus = usual })

			swapTo(network, testnet.LinSBFT)
			committed = append(committed, first.Commit("under=linsbft"))
			waitCommit(t, first, "a tie for the median", tied)
			join(t, network).Stop()

			swapBack(t, network, release.engine)
			committed = append(committed, first.Commit("under=cometbft-again"))
			late := join(t, network)
			network.CheckChain(committed)
			for _, sent := range committed {
				found, err := first.RPC().Tx(t.Context(), sent.Tx.Hash(), false)
				require.NoError(t, err, "each engine reads the other's index")
				require.Equal(t, sent.Height, found.Height)
			}
			waitValue(late, "under", "cometbft-again")
		})
	}
}

// waitCommit waits until a block that is still to come holds a commit that meets a condition. The validators must not change.
func waitCommit(t *testing.T, node *testnet.Node, what string, condition func(*testing.T, *types.Commit, *types.ValidatorSet) bool) {
	t.Helper()
	validators, err := node.Validators(t.Context())
	require.NoError(t, err)
	set, next := types.NewValidatorSet(validators), node.Height()+1
	node.Eventually(what, func(context.Context) error {
		found := false
		for latest := node.Height(); next <= latest && !found; next++ {
			found = condition(t, node.Block(next).LastCommit, set)
		}
		return unless(found, "no block has one")
	})
}

func tied(t *testing.T, commit *types.Commit, set *types.ValidatorSet) bool {
	later, err := sm.MedianTime(commit, set)
	require.NoError(t, err)
	earlier, err := sm.MedianTimeLegacy(commit, set)
	require.NoError(t, err)
	return !later.Equal(earlier)
}

func nilMovesMedian(t *testing.T, commit *types.Commit, set *types.ValidatorSet) bool {
	counted := &types.Commit{}
	for _, sig := range commit.Signatures {
		if sig.BlockIDFlag == types.BlockIDFlagNil {
			sig.BlockIDFlag = types.BlockIDFlagCommit
		}
		counted.Signatures = append(counted.Signatures, sig)
	}
	with, err := sm.MedianTimeLegacy(counted, set)
	require.NoError(t, err)
	without, err := sm.MedianTimeLegacy(commit, set)
	require.NoError(t, err)
	return !with.Equal(without) && !tied(t, commit, set)
}
