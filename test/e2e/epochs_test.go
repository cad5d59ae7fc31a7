//go:build e2e

package e2e

import (
	"context"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	"github.com/linsbft/linsbft/test/testnet"
)

// signedEpoch is an epoch together with a proof that its threshold key signed.
type signedEpoch struct {
	*consensus.Epoch
	proof *pb.FinalityProof
}

func (s signedEpoch) message() []byte {
	c := s.proof.Certificate
	return s.VoteBytes(c.Height, c.Round, c.BlockHash)
}

// waitSignedEpoch waits for a threshold certificate in an epoch later than after.
func waitSignedEpoch(t *testing.T, network *testnet.Network, node *testnet.Node, after uint64) signedEpoch {
	t.Helper()
	var answer rpcresult.FinalityProof
	node.Eventually("a threshold certificate", func(ctx context.Context) error {
		if err := node.Call(ctx, "finality_proof", nil, &answer); err != nil {
			return err
		}
		return unless(answer.Epoch > after && answer.Certificate == "threshold", "not yet")
	})
	var described rpcresult.Epoch
	require.NoError(t, node.Call(t.Context(), "epoch", map[string]any{"number": answer.Epoch}, &described))
	var record pb.EpochRecord
	var proof pb.FinalityProof
	require.NoError(t, record.Unmarshal(described.Record))
	require.NoError(t, proof.Unmarshal(answer.Proof))
	genesis := network.Genesis()
	epoch, err := consensus.NewEpoch(consensus.Chain{
		ID: genesis.Doc.ChainID, FaultModel: consensus.FaultModel(genesis.Params.FaultModel),
		Scheme: consensus.BLS{Curve: crypto.Curve(genesis.Params.Curve)},
	}, &record)
	require.NoError(t, err)
	require.NoError(t, epoch.VerifyProof(&proof))
	return signedEpoch{epoch, &proof}
}

func TestTheWholeCommitteeIsReplaced(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		network := testnet.New(t, testnet.Spec{Validators: 4, FullNodes: 4, Params: home.Params{Mode: mode, EpochLength: 15}})
		old, fresh := network.Nodes[:4], network.Nodes[4:]
		network.Start()
		load := network.StartLoad(testnet.LoadSpec{Clients: 4})
		epochs := []signedEpoch{waitSignedEpoch(t, network, old[0], 0)}
		for i := range 4 {
			setPower(old[0], fresh[i].PubKey(), 1)
			setPower(old[0], old[i].PubKey(), 0)
			current := old[0].WaitEpoch("the change", func(e testnet.Epoch) bool { return seated(e, fresh[i]) && !seated(e, old[i]) })
			epochs = append(epochs, waitSignedEpoch(t, network, old[0], current.Epoch-1))
		}
		epochs = append(epochs, waitSignedEpoch(t, network, old[0], epochs[4].Number()))

		for i, epoch := range epochs[1:] {
			before := epochs[i]
			require.NotEqual(t, before.GroupKey(), epoch.GroupKey())
			// What the old shares sign is worth nothing now, whatever it is labelled.
			key, err := crypto.ParseGroupKey(crypto.BN256, epoch.GroupKey())
			require.NoError(t, err)
			require.Error(t, key.Verify(before.message(), before.proof.Certificate.ThresholdSignature))
			require.Error(t, epoch.VerifyCertificate(before.proof.Certificate))
		}
		for _, node := range old {
			require.Negative(t, epochs[5].Seat(node.PubKey().Address()))
		}
		load.WaitMore(10)
		network.CheckChain(load.Stop()) // leavers included
	})
}

func TestAValidatorReturnsAfterThreeEpochs(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		network := testnet.New(t, testnet.Spec{Validators: 5, Params: home.Params{Mode: mode, EpochLength: 10}})
		network.Start()
		network.WaitThresholdKey()
		away, witness := network.Nodes[0], network.Nodes[1]
		away.Kill()
		left := witness.WaitEpoch("any", func(testnet.Epoch) bool { return true }).Epoch
		committed := witness.Commit("while=away")
		witness.WaitEpoch("three whole epochs", func(e testnet.Epoch) bool { return e.Epoch > left+3 })
		away.Start()
		proveVoting(network, network.Nodes[2])
		network.CheckChain([]testnet.Committed{committed})
	})
}

// With one dead, a threshold certificate needs the share of the validator that missed the DKG.
func TestAShareIsRecoveredFromTheChain(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 5, Params: home.Params{Mode: home.Compatible}})
	network.Start()
	network.WaitThresholdKey()
	away, witness, joiner := network.Nodes[0], network.Nodes[1], network.AddFullNode()
	joiner.Start()
	away.Kill()
	setPower(witness, joiner.PubKey(), 1)
	second := waitSignedEpoch(t, network, witness, 1)
	require.EqualValues(t, 5, second.OpeningQuorum().Needed())

	away.Start()
	network.Nodes[2].Kill()
	network.WaitBlocks(3)
	require.Equal(t, second.Number(), waitSignedEpoch(t, network, witness, 1).Number())
}

func TestSparseBandAndStakeWeights(t *testing.T) {
	params := home.Params{Mode: home.Pipelined, Band: home.BandSparse, LeaderWeighting: home.WeightStake, MaxValidators: 6}
	network := testnet.New(t, testnet.Spec{Validators: 7, Params: params})
	network.EditGenesis(func(g *home.Genesis) {
		for i := range g.Doc.Validators {
			g.Doc.Validators[i].Power = int64(1 + i)
		}
	})
	network.Start()
	epoch := waitSignedEpoch(t, network, network.Nodes[0], 0)
	require.Len(t, epoch.Committee(), 6)
	require.Negative(t, epoch.Seat(network.Genesis().Doc.Validators[0].Address), "the least powerful has no seat")
	network.CheckChain([]testnet.Committed{network.Nodes[0].Commit("band=sparse")})
}

func TestTwinsCauseNoForkAndAreReported(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		network := testnet.New(t, testnet.Spec{
			Validators: 5, FullNodes: 1, Params: home.Params{Mode: mode}, App: recordedApp(t, "socket", nil),
			Configure: func(c *cfg.Config) { c.Consensus.TimeoutCommit = 0 },
		})
		offender, witness := network.Nodes[0], network.Nodes[1]
		network.Nodes[5].UseKeyOf(offender)
		network.Start("--resume-voting") // or the later twin would see its key at work, and keep silent
		witness.AppProcess().WaitLog("Misbehavior")
		height, faults := network.WaitBlocks(10), map[string]bool{}
		for h := int64(1); h <= height; h++ {
			for _, ev := range witness.Block(h).Evidence.Evidence {
				told := ev.ABCI()[0]
				require.Equal(t, offender.PubKey().Address(), types.Address(told.Validator.Address))
				require.Equal(t, witness.Block(told.Height).Time, told.Time)
				require.Equal(t, []int64{1, 5}, []int64{told.Validator.Power, told.TotalVotingPower})
				fault := ev.(*types.DuplicateVoteEvidence).VoteA.BlockID.PartSetHeader.Hash.String()
				require.False(t, faults[fault], "a fault is included once")
				faults[fault] = true
			}
		}
		require.NotEmpty(t, faults)
		network.Nodes[5].Kill()
		network.AddFullNode().Start() // it needs the payloads that held evidence
		network.CheckSameBlocks()
	})
}
