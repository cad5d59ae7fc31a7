//go:build e2e

package e2e

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math/big"
	"strconv"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/evmapp/contracts"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

const (
	evmEpochLength = 10
	// Two snapshots are kept, and one interval must well outlast the five seconds of discovery.
	evmSnapshotInterval = 100
	// evmJoinerOwner is an account that owns no validator of the genesis.
	evmJoinerOwner = 8
)

func TestEVMStaking(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		n := evmNewNetwork(t, testnet.Spec{
			Validators: 5, FullNodes: 2, Params: home.Params{Mode: mode, EpochLength: evmEpochLength}, App: evmBuiltIn,
		})
		n.EditGenesis(func(g *home.Genesis) {
			g.Doc.ConsensusParams.Evidence.MaxAgeNumBlocks, g.Doc.ConsensusParams.Evidence.MaxAgeDuration = 15, time.Second
		})
		offender, joiner, twin := n.Nodes[1], n.Nodes[5], n.Nodes[6]
		for _, node := range n.Nodes[:6] {
			node.Launch()
		}
		n.WaitHeight(1)

		n.checkJoining(joiner, 900) // enough to be drawn as a leader soon
		n.checkRewards(evmAccounts[evmJoinerOwner].Address)
		n.checkLeaving(joiner, 900)
		n.checkDoubleSigning(offender, twin)
		n.checkOneState()
		n.Stop()
	})
}

// A deposit buys a seat, but only as much of a vote as it has stake.
func TestEVMSmallAbsentDepositsHaltNothing(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		n := evmNewNetwork(t, testnet.Spec{
			Validators: 5, FullNodes: 3, Params: home.Params{Mode: mode, EpochLength: evmEpochLength}, App: evmBuiltIn,
		})
		for _, node := range n.Nodes[:5] {
			node.Launch()
		}
		n.WaitHeight(1)
		// Two were enough by seats in pipelined mode, and three in compatible mode.
		for _, absent := range n.Nodes[5:] {
			n.stake(absent, "deposit", "1")
		}
		joined := n.Nodes[0].WaitEpoch("the new members", func(e testnet.Epoch) bool { return len(e.Committee) == 8 })
		n.Nodes[0].WaitEpoch("the end of their first epoch", func(e testnet.Epoch) bool { return e.Epoch > joined.Epoch })
		tx := evmPay(evmAccounts[9], 0, common.Address{1})
		require.NoError(t, n.clients[1].SendTransaction(t.Context(), tx))
		evmWaitReceipt(t, n.clients[2], tx.Hash())
		n.CheckSameBlocks()
	})
}

// stakeCommand is `evmapp stake` for a node's key. Like all reads here it goes to
// the first node, so that no step can be ahead of the next.
func (n *evmNetwork) stakeCommand(node *testnet.Node, args ...string) []string {
	return append([]string{
		evmBinary(n.t), "stake", "--home", node.Home, "--rpc", "http://" + evmAddress(n.Nodes[0]),
		"--dev-account", strconv.Itoa(evmJoinerOwner), "--timeout", testnet.Patience.String(),
	}, args...)
}

// stake returns the receipt of a command, and the engine's height that executed it.
func (n *evmNetwork) stake(node *testnet.Node, args ...string) (*types.Receipt, int64) {
	n.t.Helper()
	var printed struct{ Transaction common.Hash }
	require.NoError(n.t, json.Unmarshal([]byte(testnet.Run(n.t, n.stakeCommand(node, args...)...)), &printed))
	receipt := evmWaitReceipt(n.t, n.clients[0], printed.Transaction)
	header, err := n.clients[0].HeaderByHash(n.t.Context(), receipt.BlockHash)
	require.NoError(n.t, err)
	return receipt, int64(binary.BigEndian.Uint64(header.Extra[1:]))
}

// evmView calls a method of the staking contract that takes a node's key.
func evmView[T any](ctx context.Context, n *evmNetwork, method string, node *testnet.Node) T {
	n.t.Helper()
	stakingABI := contracts.StakingABI()
	call := ethereum.CallMsg{To: new(contracts.StakingAddress()), Data: evmPack(n.t, stakingABI, method, [32]byte(node.PubKey().Bytes()))}
	output, err := n.clients[0].CallContract(ctx, call, nil)
	require.NoError(n.t, err)
	values, err := stakingABI.Unpack(method, output)
	require.NoError(n.t, err)
	return *abi.ConvertType(values[0], new(T)).(*T)
}

// waitSeat waits until a node has or lacks a seat, and returns the first epoch for which that holds, and the one before.
func (n *evmNetwork) waitSeat(node *testnet.Node, want bool) (before, first testnet.Epoch) {
	n.t.Helper()
	witness := n.Nodes[0]
	first = witness.WaitEpoch("the change of committee", func(e testnet.Epoch) bool { return seated(e, node) == want })
	for {
		before = testnet.Epoch{}
		require.NoError(n.t, witness.Call(n.t.Context(), "epoch", map[string]any{"number": first.Epoch - 1}, &before))
		if seated(before, node) != want {
			return before, first
		}
		first = before
	}
}

func (n *evmNetwork) checkJoining(joiner *testnet.Node, ether int64) {
	_, height := n.stake(joiner, "deposit", strconv.FormatInt(ether, 10))
	n.Nodes[0].WaitValidator(joiner.PubKey(), ether)
	before, first := n.waitSeat(joiner, true)
	require.Greater(n.t, first.StartHeight, height)
	require.Less(n.t, before.StartHeight, height+2, "an epoch began without it after its deposit took effect")
	require.Len(n.t, first.Committee, len(before.Committee)+1)
}

// checkRewards makes blocks until the owner's validator has proposed one.
func (n *evmNetwork) checkRewards(owner common.Address) {
	t, client := n.t, n.clients[0]
	var nonce uint64
	testnet.Eventually(t, "a block of the new validator", func(context.Context) error {
		tx := evmPay(evmAccounts[9], nonce, common.Address{1})
		nonce++
		require.NoError(t, client.SendTransaction(t.Context(), tx))
		receipt := evmWaitReceipt(t, client, tx.Hash())
		header, err := client.HeaderByHash(t.Context(), receipt.BlockHash)
		require.NoError(t, err)
		if header.Coinbase != owner {
			return fmt.Errorf("block %d pays %s", header.Number, header.Coinbase)
		}
		// The base fee is paid out in whole gwei.
		baseFees := int64(receipt.GasUsed) * header.BaseFee.Int64() / params.GWei * params.GWei
		tips := int64(receipt.GasUsed) * tx.GasTipCap().Int64()
		reward := int64(evmapp.NewGenesis().BlockRewardGwei) * params.GWei
		require.Equal(t, reward+baseFees+tips, n.gain(owner, header.Number).Int64())
		return nil
	})
}

// gain is what a block added to an account.
func (n *evmNetwork) gain(account common.Address, block *big.Int) *big.Int {
	before := evmBalance(n.t, n.clients[0], account, new(big.Int).Sub(block, common.Big1))
	return before.Sub(evmBalance(n.t, n.clients[0], account, block), before)
}

func (n *evmNetwork) checkLeaving(leaver *testnet.Node, ether int64) {
	t := n.t
	_, left := n.stake(leaver, "leave")
	_, unseated := n.waitSeat(leaver, false)
	n.Nodes[0].Eventually("the end of unbonding", func(ctx context.Context) error {
		return unless(evmView[bool](ctx, n, "withdrawable", leaver), "the deposit is locked")
	})
	deposit := evmView[contracts.Deposit](t.Context(), n, "depositOf", leaver)
	evidenceAge := n.Genesis().Doc.ConsensusParams.Evidence.MaxAgeNumBlocks
	require.Greater(t, unseated.StartHeight, left)
	require.GreaterOrEqual(t, int64(deposit.UntilHeight), unseated.StartHeight+evidenceAge, "the lock outlasts evidence of its last vote")

	receipt, _ := n.stake(leaver, "withdraw")
	fee := new(big.Int).Mul(receipt.EffectiveGasPrice, new(big.Int).SetUint64(receipt.GasUsed))
	require.Equal(t, new(big.Int).Sub(evmapp.Ether(ether), fee).String(), n.gain(deposit.Owner, receipt.BlockNumber).String())
	require.Equal(t, "none", evmView[contracts.Deposit](t.Context(), n, "depositOf", leaver).StatusName())
}

// The twin comes by state sync, so that a snapshot also goes through the real engine.
func (n *evmNetwork) checkDoubleSigning(offender, twin *testnet.Node) {
	t, witness := n.t, n.Nodes[0]
	witness.WaitHeight(evmSnapshotInterval + 3)
	twin.UseKeyOf(offender)
	twin.EditConfig(func(conf *cfg.Config) {
		sync := conf.StateSync
		sync.Enable, sync.TrustHeight, sync.TrustHash = true, 1, witness.Block(1).Hash().String()
		sync.RPCServers, sync.DiscoveryTime = []string{witness.RPCURL(), n.Nodes[2].RPCURL()}, 5*time.Second
	})
	twin.Launch("--resume-voting") // or it would see its key at work, and keep silent

	var deposit contracts.Deposit
	testnet.Eventually(t, "the fine", func(ctx context.Context) error {
		require.True(t, twin.Running())
		deposit = evmView[contracts.Deposit](ctx, n, "depositOf", offender)
		return unless(deposit.Slashed, "the deposit is whole")
	})
	require.Equal(t, evmapp.Ether(950).String(), deposit.Stake.String(), "5 percent of 1,000 ether is burnt")
	witness.WaitValidator(offender.PubKey(), 0)
	_, after := n.waitSeat(offender, false)
	require.Len(t, after.Committee, 4, "the honest validators keep their seats")
	_, err := n.clients[len(n.clients)-1].BlockByNumber(t.Context(), common.Big1)
	require.ErrorContains(t, err, "pruned history", "the twin came from a snapshot")
}
