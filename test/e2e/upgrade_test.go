//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	"github.com/linsbft/linsbft/test/testnet"
)

// workload is users who go on while the nodes stop and start.
type workload struct {
	waitMore func()
	// check ends the load, and requires of every node all that was reported.
	check func()
}

func kvstoreWorkload(_ *testing.T, network *testnet.Network) workload {
	load := network.StartLoad(testnet.LoadSpec{Clients: 4})
	return workload{func() { load.WaitMore(12) }, func() { network.CheckChain(load.Stop()) }}
}

func evmWorkload(t *testing.T, network *testnet.Network) workload {
	n := &evmNetwork{Network: network, t: t}
	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	t.Cleanup(load.Wait)
	var payers []*evmPayer
	for i, node := range network.Nodes[:2] {
		payer := &evmPayer{account: evmAccounts[5+i], payee: common.Address{0xde, 0xad, byte(i)}, client: evmDial(t, "http://"+evmAddress(node))}
		payers = append(payers, payer)
		load.Go(func() { payer.run(ctx) })
	}
	return workload{func() { n.waitMoreReceipts(payers...) }, func() {
		stop()
		load.Wait()
		network.CheckSameBlocks()
		for _, node := range network.Nodes {
			n.clients = append(n.clients, evmDial(t, "http://"+evmAddress(node)))
		}
		n.checkPayments(payers)
	}}
}

func TestUpgradeFromVersion1(t *testing.T) {
	halt := func(t *testing.T, network *testnet.Network) { haltTogether(t, network) }
	kill := func(_ *testing.T, network *testnet.Network) { network.Kill() }
	for _, test := range []struct {
		name string
		mode home.Mode
		evm  bool
		stop func(*testing.T, *testnet.Network)
	}{
		{"pipelined-halt", home.Pipelined, false, halt},
		{"pipelined-kill", home.Pipelined, false, kill},
		{"compatible-halt", home.Compatible, false, halt},
		{"compatible-kill", home.Compatible, false, kill},
		{"evm-compatible-halt", home.Compatible, true, halt},
		{"evm-pipelined-kill", home.Pipelined, true, kill},
	} {
		t.Run(test.name, func(t *testing.T) {
			spec, startLoad := testnet.Spec{
				Engine: testnet.Version1, Params: home.Params{Mode: test.mode, FaultModel: home.FaultsStatic}, Powers: []int64{15, 35, 15, 35},
			}, kvstoreWorkload
			if test.evm {
				spec.Validators, spec.Powers, spec.App, spec.LayoutFlags, startLoad = 4, nil, evmBuiltIn, []string{"--app", "evm"}, evmWorkload
			}
			network := testnet.New(t, spec)
			network.Start()
			load := startLoad(t, network)
			checkUpgrade(t, network, load, test.stop)

			switch {
			case test.evm:
				proveVoting(network, network.Nodes[3])
			case test.mode == home.Pipelined:
				proveVoting(network, network.Nodes[1]) // it keeps seats, so 65% of the stake goes on
			default:
				proveVoting(network, network.Nodes[0], network.Nodes[2]) // two seats, with 70% of the stake
			}
			load.check()
		})
	}
}

func finalityProof(t *testing.T, node *testnet.Node, height int64) (answer rpcresult.FinalityProof, proof pb.FinalityProof) {
	t.Helper()
	require.NoError(t, node.Call(t.Context(), "finality_proof", map[string]any{"height": height}, &answer))
	require.NoError(t, proof.Unmarshal(answer.Proof))
	return answer, proof
}

func checkUpgrade(t *testing.T, network *testnet.Network, load workload, stop func(*testing.T, *testnet.Network)) {
	t.Helper()
	witness := network.Nodes[0]
	old := waitSignedEpoch(t, network, witness, 0) // the old program's proof, under this build's verifier
	require.EqualValues(t, 1, old.Version())
	load.waitMore()
	oldHeight := witness.Height()
	oldAnswer, _ := finalityProof(t, witness, oldHeight)

	stop(t, network)
	swapTo(network, testnet.LinSBFT)
	upgraded := waitSignedEpoch(t, network, witness, old.Number())
	require.Equal(t, old.Number()+1, upgraded.Number())
	require.EqualValues(t, 2, upgraded.Version())
	require.Equal(t, network.Genesis().Params.Mode == home.Pipelined, upgraded.Rules().BySeats)
	load.waitMore()
	kept, _ := finalityProof(t, witness, oldHeight)
	require.Equal(t, oldAnswer.Proof, kept.Proof)

	joiner := network.AddFullNode()
	joiner.Start()
	network.WaitBlocks(4)
	require.EqualValues(t, 1, joiner.WaitCaughtUp())
	for height, version := range map[int64]uint32{1: 1, oldHeight: 1, upgraded.StartHeight() - 1: 1, upgraded.StartHeight(): 2} {
		_, proof := finalityProof(t, joiner, height)
		require.Equal(t, version, proof.Header.Version, "height %d", height)
		proven, err := verifyOn(t, joiner, fmt.Sprint(height))
		require.NoError(t, err)
		require.Equal(t, witness.Block(height).Hash(), proven.BlockHash)
	}
	for height := int64(1); height <= witness.Height(); height++ {
		require.Empty(t, witness.Block(height).Evidence.Evidence, "a key signed twice")
	}
}
