//go:build e2e

package testnet_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

// These tests run the harness on stock CometBFT. If they pass, a failure of the
// same steps on LinSBFT is the engine's fault.

func TestKVStoreOnCometBFT(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 4, Engine: testnet.CometBFT, Topology: testnet.Ring})
	network.Nodes[1].SetApp(testnet.KVStoreProcess("socket"))
	network.Nodes[2].SetApp(testnet.KVStoreProcess("grpc"))
	network.EditGenesis(func(genesis *home.Genesis) { genesis.Doc.InitialHeight = 100 })
	network.Start()
	network.WaitHeight(100)

	load := network.StartLoad(testnet.LoadSpec{TxBytes: 200})
	load.WaitMore(20)
	victim := network.Nodes[1]
	victim.Kill()
	require.Equal(t, -1, victim.Process().Wait())
	load.WaitMore(20)
	committed := load.Stop()

	// A restarted CometBFT node forgets what was committed, and would propose
	// again what a slower peer still gossips.
	network.WaitEmptyMempools()
	victim.Start()
	victim.Process().WaitLog("ABCI Handshake")

	late := network.AddFullNode(network.Nodes[0])
	late.Start()
	network.Nodes[2].Restart()
	network.WaitBlocks(1)
	network.CheckChain(append(committed, network.Nodes[0].Commit("last=word")))

	require.Len(t, network.Running(), 5)
	require.Len(t, committed[0].Tx, 200)
	require.Contains(t, late.Block(committed[0].Height).Txs, committed[0].Tx)
}

func TestSDKChainOnCometBFT(t *testing.T) {
	chain := testnet.NewSDK(t, testnet.SDKSpec{
		Spec:                testnet.Spec{Validators: 4, FullNodes: 1, Engine: testnet.CometBFT},
		Mempool:             true,
		OptimisticExecution: true,
		SnapshotInterval:    5,
		Flags:               []string{"--log_level", "oe:debug,*:info"},
	})
	chain.Start()
	first, rotating, sleeper, successor := chain.Nodes[0], chain.Nodes[1], chain.Nodes[2], chain.Nodes[4]
	const genesisPower = testnet.SDKGenesisStake / testnet.SDKPowerUnit

	joiner := chain.AddFullNode()
	joiner.Start()
	const gift = 80 * testnet.SDKPowerUnit
	sent := chain.Send(first, chain.Account(joiner).Address, gift)
	joiner.WaitHeight(sent.Height + 1)
	require.Equal(t, gift, chain.Balance(joiner, chain.Account(joiner).Address))

	chain.CreateValidator(joiner, 50*testnet.SDKPowerUnit)
	first.WaitValidator(joiner.PubKey(), 50)

	chain.RotateKey(rotating, successor)
	first.WaitValidator(successor.PubKey(), genesisPower)
	first.WaitValidator(rotating.PubKey(), 0)

	sleeper.Kill()
	first.WaitValidator(sleeper.PubKey(), 0)
	jailed := chain.Validator(first, sleeper)
	require.True(t, jailed.Jailed)
	require.Less(t, jailed.Tokens, testnet.SDKGenesisStake)
	sleeper.Start()

	chain.Unbond(joiner, 50*testnet.SDKPowerUnit)
	first.WaitValidator(joiner.PubKey(), 0)

	chain.Unjail(sleeper)
	first.WaitValidator(sleeper.PubKey(), jailed.Tokens/testnet.SDKPowerUnit)

	first.AppProcess().WaitLog("completed state snapshot")
	first.AppProcess().WaitLog("OE started")
	chain.CheckSameBlocks()
}
