//go:build e2e

package e2e

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

// chargingHeights lists the blocks that hold LinSBFT's own evidence.
func chargingHeights(node *testnet.Node) (heights []int64) {
	for height := range node.Height() {
		if slices.ContainsFunc(node.Block(height+1).Evidence.Evidence, func(ev types.Evidence) bool {
			return ev.(*types.DuplicateVoteEvidence).VoteA.Round == math.MaxInt32
		}) {
			heights = append(heights, height+1)
		}
	}
	return heights
}

func TestSwapBackPastEvidenceGoesAsTheDoctorSays(t *testing.T) {
	app := recordedApp(t, "socket", nil)
	network := testnet.New(t, testnet.Spec{Validators: 4, FullNodes: 1, App: app})
	validators, witness, twin := network.Nodes[:4], network.Nodes[1], network.Nodes[4]
	twin.UseKeyOf(validators[0])
	network.Start("--resume-voting") // or the later twin would see its key at work, and keep silent
	witness.Process().WaitLog("CometBFT cannot sync this block")
	twin.Kill()
	network.WaitBlocks(10) // for the evidence that is still pending
	heights := chargingHeights(witness)
	first, last := heights[0], heights[len(heights)-1]
	checkDoctor := func() {
		t.Helper()
		report, err := onHome(t, witness, "doctor")
		require.NoError(t, err)
		require.Regexp(t, fmt.Sprintf("warning .* closed at height %d: .* a snapshot of height %d or later", first, last), report)
	}
	checkDoctor()
	bootstrapped := bootstrapAt(t, network, app, last)

	// A home of an earlier build has no note.
	require.NoError(t, os.Remove(filepath.Join(home.DataDir(witness.Config()), "way-back.json")))
	halt := haltTogether(t, network)
	checkDoctor()

	network.SetEngine(testnet.CometBFT)
	for _, node := range append(slices.Clone(validators), bootstrapped) {
		node.Start()
	}
	network.WaitHeight(halt + 3)

	fromGenesis := network.AddFullNode(validators...)
	fromGenesis.Start()
	fromGenesis.Process().WaitLog("verifying VoteA: invalid signature")
	require.Equal(t, first-1, fromGenesis.Height())
}
