//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/protoio"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

const (
	lockedHeight  = 3
	precommitStep = 3
)

func signState(t *testing.T, node *testnet.Node) privval.FilePVLastSignState {
	t.Helper()
	validator, err := home.LoadValidator(node.Config())
	require.NoError(t, err)
	return validator.LastSignState
}

// lockedUnderCometBFT returns a stopped chain at 40/20/20/20, in which each validator has precommitted
// one block in round 0. None has stored it, because each refused the others' precommits.
func lockedUnderCometBFT(t *testing.T) (_ *testnet.Network, blockHash []byte) {
	t.Helper()
	network := testnet.New(t, testnet.Spec{
		Powers: []int64{40, 20, 20, 20}, Engine: testnet.CometBFT, App: recordedApp(t, "socket", withExtensions, "-refuse-at", fmt.Sprint(lockedHeight)),
		Configure: func(c *cfg.Config) { c.Consensus.TimeoutPropose = testnet.Patience },
	})
	network.Launch()
	for _, node := range network.Nodes {
		node.Eventually("a precommit", func(context.Context) error {
			state := signState(t, node)
			return unless(state.Height == lockedHeight && state.Step == precommitStep, "not signed yet")
		})
	}
	network.Stop()
	var vote cmtproto.CanonicalVote
	require.NoError(t, protoio.UnmarshalDelimited(signState(t, network.Nodes[0]).SignBytes, &vote))
	require.Zero(t, vote.Round)
	require.NotNil(t, vote.BlockID)
	for _, node := range network.Nodes {
		node.SetApp(recordedApp(t, "socket", withExtensions))
		node.EditConfig(quickRounds)
	}
	return network, vote.BlockID.Hash
}

// The others are three seats of four, but cannot commit a block of their own without the 40.
func TestSwapFinishesWhenOnlyTheLargestWasLocked(t *testing.T) {
	t.Parallel()
	network, locked := lockedUnderCometBFT(t)
	largest, rest := network.Nodes[0], network.Nodes[1:]
	network.SetEngine(testnet.LinSBFT)
	for _, node := range rest {
		// As if it had stopped after its prevote, before it saw the others'.
		conf := node.Config()
		require.NoError(t, os.RemoveAll(filepath.Dir(conf.Consensus.WalFile())))
		require.NoError(t, os.WriteFile(conf.PrivValidatorStateFile(), fmt.Appendf(nil, `{"height":"%d","round":0,"step":2}`, lockedHeight), 0o600))
		node.Start()
	}
	waitStall(rest[0])
	require.EqualValues(t, lockedHeight-1, rest[0].Height())

	largest.Start()
	network.WaitHeight(lockedHeight + 2)
	require.EqualValues(t, locked, rest[0].Block(lockedHeight).Hash())
	network.CheckChain([]testnet.Committed{rest[0].Commit("swap=finished")})
	checkWithLightClient(t, network, 1)
}

func TestASwapThatCannotFinishGoesBack(t *testing.T) {
	t.Parallel()
	network, locked := lockedUnderCometBFT(t)
	swapped := network.Nodes[1:] // three seats of four, with 60% of the stake
	network.SetEngine(testnet.LinSBFT)
	for _, node := range swapped {
		node.Start()
	}
	waitStall(swapped[0])
	network.Stop()
	for _, node := range swapped {
		state := signState(t, node)
		require.Equal(t, []int64{lockedHeight, 0}, []int64{state.Height, int64(state.Round)}, "%s signed a CometBFT vote", node.Name)
	}

	swapTo(network, testnet.CometBFT)
	network.WaitHeight(lockedHeight + 2)
	require.EqualValues(t, locked, swapped[0].Block(lockedHeight).Hash())
	committed := []testnet.Committed{swapped[0].Commit("back=1")}

	network.Kill() // the failed attempt does not spoil the next
	swapTo(network, testnet.LinSBFT)
	network.CheckChain(append(committed, swapped[0].Commit("again=1")))
}
