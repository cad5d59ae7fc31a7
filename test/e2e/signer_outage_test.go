//go:build e2e

package e2e

import (
	"context"
	"math/rand/v2"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/test/testnet"
)

func (s *strictSigner) setLosses(lose func(signerState) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lose = lose
}

func requireNoEvidence(t *testing.T, node *testnet.Node) {
	for height := range node.Height() {
		require.Empty(t, node.Block(height+1).Evidence.Evidence)
	}
}

func TestAChainRestartsAfterAllItsVotingKeysExpired(t *testing.T) {
	onlyIfLong(t)
	network := testnet.New(t, testnet.Spec{Validators: 4, Configure: brisk})
	expiry := time.Now().Add(10 * time.Second)
	var signers []*strictSigner
	for _, node := range network.Nodes {
		signer := newStrictSigner(t, network, node)
		signer.setLosses(func(s signerState) bool { return s.round > consensus.SlotRound }) // so that no key is renewed
		giveVotingKey(t, node, signer, expiry)
		signers = append(signers, signer)
	}
	// The second epoch holds the keys, and is old enough to close for a new one.
	network.Launch("--halt-height", "220")
	for _, node := range network.Nodes {
		require.Zero(t, node.Process().Wait())
	}
	testnet.Eventually(t, "the keys' expiry", func(context.Context) error { return unless(time.Now().After(expiry), "they are good") })
	for _, signer := range signers {
		signer.setLosses(nil)
	}
	network.Start()
	waitEpochNumber(network.Nodes[0], 3)
	network.WaitBlocks(5)
}

func TestAStandbyLeavesANewSlotsKeyAlone(t *testing.T) {
	t.Parallel()
	network := testnet.New(t, testnet.Spec{Validators: 4, Configure: func(c *cfg.Config) {
		brisk(c)
		c.Consensus.TimeoutCommit = 50 * time.Millisecond
	}})
	first, other, standby := network.Nodes[0], network.Nodes[1], network.AddFullNode()
	key, signer := first.PubKey(), newStrictSigner(t, network, first)
	signer.serve(standby)
	first.Launch().WaitLog("A voting key is in force")
	for _, node := range network.Nodes[1:] {
		node.Launch()
	}
	waitEpochNumber(standby, 2)
	require.NotContains(t, standby.Process().Log(), "Offered a new voting key")
	waitPrecommitBy(other, key)
	proveVoting(network, network.Nodes[2])
}

func TestFailingBackTakesOneStart(t *testing.T) {
	onlyIfLong(t)
	network := testnet.New(t, testnet.Spec{Validators: 4, Configure: brisk})
	first, other := network.Nodes[0], network.Nodes[1]
	signer := newStrictSigner(t, network, first)
	network.Start()
	waitEpochNumber(first, 2)
	first.Kill()
	second := network.AddFullNode(network.Nodes[1:]...)
	signer.serve(second)
	second.Launch("--resume-voting").WaitLog("A voting key is in force")
	epoch := second.WaitThresholdKey().Epoch

	first.Start("--resume-voting")
	waitEpochNumber(first, epoch+1)
	second.Kill()
	proveVoting(network, network.Nodes[2])
	requireNoEvidence(t, other)
}

func TestValidatorsWithSignersOutlastCrashesAndLostAnswers(t *testing.T) {
	onlyIfLong(t)
	network := testnet.New(t, testnet.Spec{Validators: 4, Configure: func(c *cfg.Config) {
		brisk(c)
		c.Consensus.DoubleSignCheckHeight = 50
	}})
	for _, node := range network.Nodes {
		signer := newStrictSigner(t, network, node)
		signer.setLosses(func(signerState) bool { return rand.IntN(60) == 0 })
		giveVotingKey(t, node, signer, time.Now().Add(24*time.Hour))
	}
	network.Start()
	for crash := 0; network.WaitBlocks(15+rand.Int64N(10)) < 240; crash++ {
		nodes := [][]*testnet.Node{network.Nodes, network.Nodes[:2], network.Nodes[3:]}[crash%3]
		for _, node := range nodes {
			node.Kill()
		}
		for _, node := range nodes {
			node.Start()
		}
	}
	waitEpochNumber(network.Nodes[0], 3)
	proveVoting(network, network.Nodes[0])
	network.CheckSameBlocks()
	requireNoEvidence(t, network.Nodes[1])
}
