//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/test/testnet"
)

// stallReport matches each way in which a node waits for a quorum: for votes, for precommits, or before its first vote.
var stallReport = regexp.MustCompile("The chain is stalled|The block is final, but precommits|Waiting to reach a quorum")

// quickRounds suits a test in which much of the stake, and so many a leader, is away.
func quickRounds(conf *cfg.Config) { conf.Consensus.TimeoutPropose = 400 * time.Millisecond }

func currentEpoch(node *testnet.Node) testnet.Epoch {
	return node.WaitEpoch("an epoch", func(testnet.Epoch) bool { return true })
}

// waitStall waits until a node's running engine reports a stall anew.
func waitStall(node *testnet.Node) {
	reports := func() int { return len(stallReport.FindAllString(node.Process().Log(), -1)) }
	before := reports()
	node.Eventually("the report of a stall", func(context.Context) error {
		return unless(reports() > before, "not logged yet")
	})
}

// checkStopsWithout shows that a transaction waits while some nodes are dead, and is committed once they are back.
func checkStopsWithout(t *testing.T, witness *testnet.Node, dead ...*testnet.Node) testnet.Committed {
	t.Helper()
	witness.WaitCaughtUp()
	for _, node := range dead {
		node.Kill()
	}
	tx := types.Tx(fmt.Sprintf("without-%s=%d", dead[0].Name, witness.Height()))
	sent, err := witness.RPC().BroadcastTxSync(t.Context(), tx)
	require.NoError(t, err)
	require.Zero(t, sent.Code)
	waitStall(witness)
	stalled := witness.Height()
	_, err = witness.RPC().Tx(t.Context(), tx.Hash(), false)
	require.ErrorContains(t, err, "not found")

	for _, node := range dead {
		node.Start()
	}
	committed := testnet.Committed{Tx: tx}
	witness.Eventually("the transaction that waited", func(ctx context.Context) error {
		found, err := witness.RPC().Tx(ctx, tx.Hash(), false)
		if err == nil {
			committed.Height = found.Height
		}
		return err
	})
	require.Greater(t, committed.Height, stalled)
	return committed
}

func TestProgressFollowsStake(t *testing.T) {
	// The first and one small member hold exactly 2/3 or 3/4, which is one short of a quorum.
	powers := map[string][]int64{home.FaultsStatic: {199, 98, 1, 1, 1}, home.FaultsChanging: {299, 98, 1, 1, 1}}
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		for model, powers := range powers {
			t.Run(model, func(t *testing.T) {
				t.Parallel() // it mostly waits for time-outs
				network := testnet.New(t, testnet.Spec{Powers: powers, Params: home.Params{Mode: mode, FaultModel: model}, Configure: quickRounds})
				largest, second, small := network.Nodes[0], network.Nodes[1], network.Nodes[2:]
				network.Start()
				network.WaitThresholdKey()

				for _, node := range small {
					node.Kill()
				}
				committed := []testnet.Committed{largest.Commit("seats=2")}
				network.Start()
				committed = append(committed, checkStopsWithout(t, second, largest)) // four seats of five are up

				second.Kill()
				small[2].Kill()
				committed = append(committed, largest.Commit("quorum=least"), checkStopsWithout(t, largest, small[1]))

				if mode == home.Compatible {
					// With 2 more, the same two are a quorum, and that takes no new epoch.
					before := currentEpoch(largest)
					setPower(largest, largest.PubKey(), powers[0]+2)
					network.WaitBlocks(4)
					small[1].Kill()
					committed = append(committed, largest.Commit("power=changed"))
					require.NotEmpty(t, before.GroupKey)
					require.Equal(t, before.GroupKey, currentEpoch(largest).GroupKey)
				}
				network.Start()
				network.CheckChain(committed)
			})
		}
	})
}

func TestAPipelinedChainMayCountSeats(t *testing.T) {
	t.Parallel()
	network := testnet.New(t, testnet.Spec{
		Powers: []int64{40, 15, 15, 1, 1}, Configure: quickRounds,
		Params: home.Params{Mode: home.Pipelined, Voting: home.VotingSeats, LeaderWeighting: home.WeightEven},
	})
	network.Start()
	network.WaitThresholdKey()
	committed := checkStopsWithout(t, network.Nodes[1], network.Nodes[3:]...)
	network.Nodes[0].Kill()
	network.CheckChain([]testnet.Committed{committed, network.Nodes[1].Commit("stake=minority")})
	report, _ := onHome(t, network.Nodes[1], "doctor")
	require.Contains(t, report, "counts seats, not stake")
}

// proofForms returns the forms of certificate in the finality proofs of some heights.
func proofForms(t *testing.T, node *testnet.Node, first, last int64) map[string]int {
	t.Helper()
	node.WaitHeight(last)
	forms := map[string]int{}
	for height := first; height <= last; height++ {
		var proof rpcresult.FinalityProof
		require.NoError(t, node.Call(t.Context(), "finality_proof", map[string]any{"height": height}, &proof))
		forms[proof.Certificate]++
	}
	return forms
}

func TestListedCertificatesByGenesis(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		const epochLength = 25 // long enough for a DKG, if there were one
		network := testnet.New(t, testnet.Spec{
			Powers: []int64{40, 25, 20, 15}, Params: home.Params{Mode: mode, Certificates: home.CertificatesListed, EpochLength: epochLength},
		})
		network.Start()
		node := network.Nodes[0]
		committed := node.Commit("form=listed")
		require.Equal(t, map[string]int{"listed": epochLength + 5}, proofForms(t, node, 1, epochLength+5))
		var first testnet.Epoch
		require.NoError(t, node.Call(t.Context(), "epoch", map[string]any{"number": 1}, &first))
		require.Empty(t, first.GroupKey)
		proven, err := verifyOn(t, node)
		require.NoError(t, err)
		require.Greater(t, proven.Epoch, uint64(1))
		network.CheckChain([]testnet.Committed{committed})
	})
}

func TestListedCertificatesByFlag(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Powers: []int64{30, 25, 25, 20}})
	witness, byKey := network.Nodes[3], network.Nodes[2]
	network.Start()
	network.WaitThresholdKey()
	load := network.StartLoad(testnet.LoadSpec{Clients: 2})
	askForListed := func(node *testnet.Node) {
		node.Restart("--"+home.CertificatesKey, home.CertificatesListed)
		node.WaitCaughtUp()
	}

	askForListed(network.Nodes[0])
	askForListed(network.Nodes[1])
	network.WaitBlocks(10)
	require.EqualValues(t, 1, witness.WaitThresholdKey().Epoch, "55% of the stake changes nothing")

	path := byKey.Home + "/config/config.toml"
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path, append(text, "\n[linsbft]\ncertificates = \"listed\"\n"...), 0o600))
	// A proposal that misses its round is not made again for ten minutes, except after a restart. And a
	// supporter from a failed round does not lead for a minute, but all three are never passed over at once.
	listed := currentEpoch(witness)
	for restarts := 0; listed.Epoch == 1; restarts++ {
		require.Less(t, restarts, 12, "80% of the stake did not change the rules")
		if supporter := network.Nodes[2-restarts%3]; supporter == byKey {
			byKey.Restart()
		} else {
			askForListed(supporter)
		}
		network.WaitBlocks(15)
		listed = currentEpoch(witness)
	}
	require.Equal(t, map[string]int{"listed": 20}, proofForms(t, witness, listed.StartHeight, listed.StartHeight+19))
	require.Empty(t, currentEpoch(witness).GroupKey)

	network.AddFullNode().Start() // it follows without the flag
	network.CheckChain(load.Stop())
	_, err = verifyOn(t, network.Nodes[4])
	require.NoError(t, err)
}
