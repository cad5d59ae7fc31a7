//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	e2eapp "github.com/cometbft/cometbft/test/e2e/app"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/home"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	"github.com/linsbft/linsbft/test/testnet"
)

// brisk is for tests that wait for the 100 blocks after which a new voting key closes an epoch.
func brisk(c *cfg.Config) {
	c.Consensus.TimeoutCommit, c.Consensus.TimeoutPropose = time.Millisecond, 500*time.Millisecond
}

func waitEpochNumber(node *testnet.Node, number uint64) {
	node.WaitEpoch(fmt.Sprint("epoch ", number), func(e testnet.Epoch) bool { return e.Epoch >= number })
}

func waitPrecommitBy(node *testnet.Node, key crypto.PubKey) {
	node.Eventually(fmt.Sprint("a precommit by ", key.Address()), func(ctx context.Context) error {
		res, err := node.RPC().Block(ctx, nil)
		if err != nil || res.Block == nil {
			return fmt.Errorf("no block: %w", err)
		}
		return unless(slices.ContainsFunc(res.Block.LastCommit.Signatures, func(s types.CommitSig) bool {
			return slices.Equal(s.ValidatorAddress, key.Address())
		}), "the latest commit lacks it")
	})
}

// giveVotingKey gives the node a first voting key. It renews one with a day left at once.
func giveVotingKey(t *testing.T, node *testnet.Node, signer *strictSigner, expiry time.Time) {
	private := ed25519.GenPrivKey()
	key := &pb.VotingKey{Key: private.PubKey().Bytes(), Expiry: expiry.UnixNano(), Round: consensus.SlotRound, Time: 1}
	var err error
	key.Signature, err = signer.key.Sign(types.ProposalSignBytes(signer.chainID, consensus.Authorisation(signer.chainID, key)))
	require.NoError(t, err)
	authorisation, err := json.Marshal(key)
	require.NoError(t, err)
	secret, err := json.Marshal(private)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(home.VotingKeysFile(node.Config()), fmt.Appendf(nil,
		`{"version":1,"keys":[{"chain_id":%q,"validator":"%v","private_key":%s,"authorisation":%s}]}`,
		signer.chainID, signer.key.PubKey().Address(), secret, authorisation), 0o600))
}

func TestRemoteSigners(t *testing.T) {
	t.Parallel()
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		// On a ring, votes are relayed under seals.
		network := testnet.New(t, testnet.Spec{
			Validators: 4, Params: home.Params{Mode: mode, FaultModel: "static"}, Topology: testnet.Ring, Configure: brisk,
		})
		nodes := network.Nodes
		keys := []crypto.PubKey{nodes[0].PubKey(), nodes[1].PubKey(), nodes[2].PubKey()}
		stock := []*stockSigner{newStockSigner(t, network, nodes[0], "tcp"), newStockSigner(t, network, nodes[1], "unix")}
		strict := newStrictSigner(t, network, nodes[2])
		giveVotingKey(t, nodes[2], strict, time.Now().Add(24*time.Hour))
		network.Launch()
		for _, s := range stock {
			s.start()
		}
		// The first keys go on the chain, and then the ageing one is replaced.
		waitEpochNumber(nodes[2], 3)
		nodes[2].WaitThresholdKey()
		proveVoting(network, nodes[3])

		for _, s := range stock {
			s.process.Kill()
		}
		if mode == home.Pipelined {
			network.WaitBlocks(5)
		} else {
			nodes[3].Process().WaitLog("precommits of over 2/3 of the stake are not in")
		}
		for _, s := range stock {
			s.start()
		}
		nodes[2].Kill()
		nodes[2].Start()
		proveVoting(network, nodes[3])
		if mode == home.Compatible {
			for _, key := range keys {
				waitPrecommitBy(nodes[3], key)
			}
			strict.requireNoPrecommitRefused()
		}

		network.AddFullNode().Start()
		network.WaitBlocks(1)
		network.CheckSameBlocks()
	})
}

func TestALoneValidatorOutlastsItsSignersLostAnswers(t *testing.T) {
	t.Parallel()
	network := testnet.New(t, testnet.Spec{Validators: 1, Configure: brisk, App: recordedApp(t, "socket", func(c *e2eapp.Config) {
		c.VoteExtensionsUpdateHeight, c.VoteExtensionsEnableHeight = 0, 2
	})})
	signer, lost := newStrictSigner(t, network, network.Nodes[0]), map[signerState]bool{}
	signer.mu.Lock()
	signer.lose = func(s signerState) bool {
		first := !lost[s] && s.height <= 2
		lost[s] = true
		return first
	}
	signer.mu.Unlock()
	network.Start()
	network.WaitHeight(5)
	network.Stop()
	validateStoredBlocks(t, network.Nodes[0])
}

func TestOfTwoNodesWithOneSignerOneVotesUntilTheOtherTakesOver(t *testing.T) {
	t.Parallel()
	network := testnet.New(t, testnet.Spec{Validators: 4, Configure: brisk})
	first, other := network.Nodes[0], network.Nodes[1]
	key, signer := first.PubKey(), newStrictSigner(t, network, first)
	network.Start()
	waitEpochNumber(other, 2)
	second := network.AddFullNode()
	signer.serve(second)
	second.Start()
	second.WaitHeight(other.Height())
	second.Process().WaitLog("Not voting")

	// The first node stays up, as a thief's would.
	second.Restart("--resume-voting")
	second.Process().WaitLog("A voting key is in force")
	first.Process().WaitLog("the chain holds a voting key for this validator that this node lacks")
	waitPrecommitBy(other, key)
	proveVoting(network, network.Nodes[2])
	network.CheckSameBlocks()
	requireNoEvidence(t, other)
}

func TestSwapInTheMiddleOfAHeightWithARemoteSigner(t *testing.T) {
	t.Parallel()
	network := testnet.New(t, testnet.Spec{Validators: 4, Engine: testnet.CometBFT, Configure: brisk})
	remote, other := network.Nodes[0], network.Nodes[1]
	key, signer := remote.PubKey(), newStrictSigner(t, network, remote)
	network.Start()
	network.WaitHeight(3)
	network.Kill()
	// Whatever it had signed, it has now prevoted at a height that no node has stored.
	signer.mu.Lock()
	signer.last = signerState{height: signer.last.height + 2, step: stepPrevote}
	signer.mu.Unlock()

	swapTo(network, testnet.LinSBFT)
	remote.Process().WaitLog("The signer did not authorise a voting key")
	remote.Process().WaitLog("A voting key is in force")
	waitPrecommitBy(other, key)
	proveVoting(network, network.Nodes[2])
}

func TestDoubleSignCheck(t *testing.T) {
	t.Parallel()
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		network := testnet.New(t, testnet.Spec{Validators: 4, Params: home.Params{Mode: mode, FaultModel: "static"}, Configure: func(c *cfg.Config) {
			c.Consensus.DoubleSignCheckHeight = 1000
		}})
		network.Start()
		network.WaitBlocks(3)
		network.Kill()
		original, twin := network.Nodes[0], network.AddFullNode()
		twin.UseKeyOf(original)
		require.NoError(t, os.RemoveAll(twin.Config().DBDir()))
		require.NoError(t, os.CopyFS(twin.Config().DBDir(), os.DirFS(original.Config().DBDir())))
		for _, node := range network.Nodes[:3] { // each of which is needed
			node.Start()
		}
		network.WaitBlocks(5)
		if mode == home.Compatible {
			requireRefusal(t, twin.Launch(), "another node has signed block")
		}
	})
}
