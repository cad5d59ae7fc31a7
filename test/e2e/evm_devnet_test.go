//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"math/big"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/accounts/abi/bind/v2"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/evmapp/contracts"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

// evmSession is what a client saw when it deployed 1,000 tokens, sent 7, and tried to send 1,000 more.
type evmSession struct {
	Succeeded         bool
	Balance           int64
	Logs              []evmTransferLog
	Estimate, GasUsed uint64
	// Block holds the transfer, and Announced is the head of that number that the subscription gave.
	Block, Announced common.Hash
	Reason           string
}

type evmTransferLog struct {
	From  common.Address
	Value int64
}

func (s evmSession) check(t *testing.T, sender common.Address) {
	t.Helper()
	require.True(t, s.Succeeded, "a transfer with the estimated gas")
	require.EqualValues(t, 7, s.Balance)
	require.Equal(t, []evmTransferLog{{sender, 7}}, s.Logs)
	require.InEpsilon(t, s.GasUsed, s.Estimate, 0.05)
	require.NotZero(t, s.Block)
	require.Equal(t, s.Block, s.Announced)
	require.Equal(t, "balance too low", s.Reason)
}

func TestEVMDevnet(t *testing.T) {
	t.Parallel() // it mostly waits for blocks
	const validators = 5
	dir, firstPort := t.TempDir(), testnet.ReservePorts(t, 10*validators)
	address := func(node int) string { return fmt.Sprintf("127.0.0.1:%d", firstPort+2+10*node) }
	start := func(flags ...string) *testnet.Process {
		devnet := testnet.StartProcess(t, filepath.Join(t.TempDir(), "devnet.log"), append([]string{
			testnet.LinSBFT.Binary(t), "devnet", "--dir", dir, "--evm.port", strconv.Itoa(firstPort + 2),
		}, flags...)...)
		t.Cleanup(func() { devnet.Stop() }) // a kill would leave its nodes writing while dir is removed
		devnet.WaitLog(fmt.Sprintf("txs 0 | %d/%[1]d nodes up", validators))
		return devnet
	}
	devnet := start("--app", "evm", "--base-port", strconv.Itoa(firstPort+1), "--epoch-length", "77")
	require.Contains(t, devnet.Log(), "http://"+address(0))
	require.Contains(t, devnet.Log(), "Their keys are public")
	last := evmDial(t, "http://"+address(validators-1))
	for _, account := range evmAccounts {
		require.Equal(t, evmapp.Ether(10_000), evmBalance(t, last, account.Address, common.Big0))
	}
	genesis, err := home.LoadGenesis(filepath.Join(dir, "node0", "config", "genesis.json"))
	require.NoError(t, err)
	var state evmapp.Genesis
	require.NoError(t, json.Unmarshal(genesis.Doc.AppState, &state))
	require.EqualValues(t, 77, state.EpochLength)

	recipient := evmAccounts[9].Address
	evmEthclientSession(t, address(0), evmAccounts[0], recipient).check(t, evmAccounts[0].Address)
	var viem evmSession
	compiled := filepath.Join(testnet.Root(t), "evmapp", "contracts", "compiled")
	require.NoError(t, json.Unmarshal([]byte(runScript(t, "viem-token.js", address(1), compiled, "1", recipient.Hex())), &viem))
	viem.check(t, evmAccounts[1].Address)

	var traces []struct{ Result struct{ To common.Address } }
	trace := func(ctx context.Context) error {
		return last.Client().CallContext(ctx, &traces, "debug_traceBlockByHash", viem.Block, map[string]string{"tracer": "callTracer"})
	}
	require.ErrorContains(t, trace(t.Context()), "does not exist")
	require.Zero(t, devnet.Stop())
	devnet = start("--evm.tracing")
	testnet.Eventually(t, "a trace of the first run's block", trace)
	require.Len(t, traces, 1)
	require.NotZero(t, traces[0].Result.To)
	require.Zero(t, devnet.Stop())
}

func evmEthclientSession(t *testing.T, address string, sender evmapp.DevAccount, recipient common.Address) (s evmSession) {
	ctx, cancel := context.WithTimeout(t.Context(), testnet.Patience)
	defer cancel()
	client, tokenABI := evmDial(t, "http://"+address), contracts.TokenABI()
	heads := make(chan *types.Header)
	subscription, err := evmDial(t, "ws://"+address).SubscribeNewHead(ctx, heads)
	require.NoError(t, err)
	defer subscription.Unsubscribe()

	signer := bind.NewKeyedTransactor(sender.Key, evmChainID)
	token, tx, err := bind.DeployContract(signer, contracts.TokenCreationCode(), client, evmPack(t, tokenABI, "", big.NewInt(1000)))
	require.NoError(t, err)
	evmWaitReceipt(t, client, tx.Hash())
	call := func(method string, args ...any) ethereum.CallMsg {
		return ethereum.CallMsg{From: sender.Address, To: &token, Data: evmPack(t, tokenABI, method, args...)}
	}
	s.Estimate, err = client.EstimateGas(ctx, call("transfer", recipient, big.NewInt(7)))
	require.NoError(t, err)
	signer.GasLimit = s.Estimate
	tx, err = bind.NewBoundContract(token, tokenABI, client, client, client).Transact(signer, "transfer", recipient, big.NewInt(7))
	require.NoError(t, err)
	receipt := evmWaitReceipt(t, client, tx.Hash())
	s.Succeeded, s.GasUsed, s.Block = receipt.Status == types.ReceiptStatusSuccessful, receipt.GasUsed, receipt.BlockHash

	word, err := client.CallContract(ctx, call("balanceOf", recipient), nil)
	require.NoError(t, err)
	s.Balance = new(big.Int).SetBytes(word).Int64()
	topics := [][]common.Hash{{tokenABI.Events["Transfer"].ID}, nil, {common.BytesToHash(recipient[:])}}
	logs, err := client.FilterLogs(ctx, ethereum.FilterQuery{Addresses: []common.Address{token}, Topics: topics})
	require.NoError(t, err)
	for _, log := range logs {
		s.Logs = append(s.Logs, evmTransferLog{common.BytesToAddress(log.Topics[1][:]), new(big.Int).SetBytes(log.Data).Int64()})
	}
	_, err = client.CallContract(ctx, call("transfer", recipient, big.NewInt(1000)), nil)
	data, reverted := ethclient.RevertErrorData(err)
	require.True(t, reverted, "the call gave %v", err)
	s.Reason, err = abi.UnpackRevert(data)
	require.NoError(t, err)

	for {
		select {
		case head := <-heads:
			if s.Announced = head.Hash(); head.Number.Cmp(receipt.BlockNumber) >= 0 {
				return s
			}
		case err := <-subscription.Err():
			t.Fatalf("the subscription ended: %v", err)
		case <-ctx.Done():
			t.Fatalf("block %d was never announced", receipt.BlockNumber)
		}
	}
}
