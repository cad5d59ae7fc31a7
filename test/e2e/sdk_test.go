//go:build e2e

package e2e

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

func TestSDKChain(t *testing.T) {
	// Epochs are short so that the pipelined committee follows the set within the test.
	for name, spec := range map[string]testnet.SDKSpec{
		"compatible":     {},
		"sdk-mempool":    {Mempool: true, OptimisticExecution: true, Spec: testnet.Spec{App: testnet.App{Transport: "grpc"}}},
		"pipelined-mode": {Spec: testnet.Spec{Params: home.Params{Mode: home.Pipelined, FaultModel: home.FaultsStatic, EpochLength: 20}}},
	} {
		t.Run(name, func(t *testing.T) {
			spec.Validators, spec.FullNodes = 4, 2
			chain := testnet.NewSDK(t, spec)
			chain.Start()
			chain.WaitHeight(2)
			sdkSends(t, chain)
			sdkValidatorsChange(t, chain)
			sdkDowntime(t, chain, spec.Params.Mode == home.Pipelined)
			chain.CheckSameBlocks()
		})
	}
}

func sdkSends(t *testing.T, chain *testnet.SDKChain) {
	payer, witness, payee := chain.Nodes[0], chain.Nodes[2], chain.Account(chain.Nodes[5]).Address
	before := chain.Balance(witness, payee)
	chain.Send(payer, payee, 7)
	printed := runScript(t, "cosmjs-send.js", payer.RPCURL(), chain.Account(payer).Mnemonic, payee, "35")
	require.JSONEq(t, `{"moved":"35stake","txs":1}`, printed)
	chain.WaitBlocks(1)
	require.Equal(t, before+42, chain.Balance(witness, payee))
}

// sdkValidatorsChange ends with nodes 0, 1, 4 and 5 seated.
func sdkValidatorsChange(t *testing.T, chain *testnet.SDKChain) {
	t.Helper()
	witness, leaver, rotated, joiner, successor := chain.Nodes[0], chain.Nodes[2], chain.Nodes[3], chain.Nodes[4], chain.Nodes[5]
	chain.CreateValidator(joiner, testnet.SDKGenesisStake)
	chain.Unbond(leaver, testnet.SDKGenesisStake)
	chain.RotateKey(rotated, successor)
	witness.WaitEpoch("the new committee", func(e testnet.Epoch) bool {
		return len(e.Committee) == 4 && seated(e, joiner) && seated(e, successor) && !seated(e, leaver) && !seated(e, rotated)
	})
}

func sdkDowntime(t *testing.T, chain *testnet.SDKChain, pipelined bool) {
	witness, sleeper := chain.Nodes[0], chain.Nodes[1]
	sleeper.Kill()
	if pipelined {
		// All count as having signed, so a whole slashing window passes with nobody jailed.
		chain.WaitBlocks(testnet.SDKSlashingWindow + 5)
	} else {
		witness.WaitValidator(sleeper.PubKey(), 0)
		chain.WaitBlocks(5)
	}
	require.Equal(t, !pipelined, chain.Validator(witness, sleeper).Jailed)
	for _, honest := range []*testnet.Node{witness, chain.Nodes[3], chain.Nodes[4]} {
		require.False(t, chain.Validator(witness, honest).Jailed, honest.Name)
	}
}

func TestSDKChainTombstonesADoubleSigner(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		chain := testnet.NewSDK(t, testnet.SDKSpec{Spec: testnet.Spec{Validators: 5, FullNodes: 1, Params: home.Params{Mode: mode}}})
		offender, witness, twin := chain.Nodes[0], chain.Nodes[1], chain.Nodes[5]
		twin.UseKeyOf(offender)
		chain.Start("--resume-voting")
		witness.WaitValidator(offender.PubKey(), 0)

		punished := chain.Validator(witness, offender)
		require.True(t, punished.Jailed)
		require.Less(t, punished.Tokens, testnet.SDKGenesisStake)
		witness.Eventually("one tombstone", func(context.Context) error {
			var answer struct{ Info []struct{ Tombstoned bool } }
			chain.Query(witness, "cosmos.slashing.v1beta1.Query/SigningInfos", "{}", &answer)
			count := 0
			for _, info := range answer.Info {
				if info.Tombstoned {
					count++
				}
			}
			return unless(count == 1, "not exactly one")
		})
		chain.WaitBlocks(5)
		chain.CheckSameBlocks()
	})
}
