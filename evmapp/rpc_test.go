package evmapp

import (
	"math/big"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/accounts/abi/bind/v2"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/rpc"
	"github.com/stretchr/testify/require"
)

func receive[T any](t *testing.T, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(patience):
		require.FailNow(t, "nothing arrived")
		panic("unreachable")
	}
}

func call[T any](n *testNode, method string, args ...any) T {
	n.t.Helper()
	var result T
	require.NoError(n.t, n.client.Client().Call(&result, method, args...))
	return result
}

func TestTokenThroughBindingsAndSubscriptions(t *testing.T) {
	t.Parallel()
	n := startNetwork(t, 1, pipelined).nodes[0]
	socket, err := ethclient.Dial("ws://" + n.RPCAddress())
	require.NoError(t, err)
	defer socket.Close()
	heads, logs, hashes := make(chan *types.Header, 16), make(chan types.Log, 16), make(chan common.Hash, 16)
	_, err = socket.SubscribeNewHead(ctx, heads)
	require.NoError(t, err)
	_, err = socket.SubscribeFilterLogs(ctx, ethereum.FilterQuery{}, logs)
	require.NoError(t, err)
	_, err = socket.Client().EthSubscribe(ctx, hashes, "newPendingTransactions")
	require.NoError(t, err)

	owner := bind.NewKeyedTransactor(dev[0].Key, testChainID)
	address, creation, err := bind.DeployContract(owner, tokenCreation(t), n.client, nil)
	require.NoError(t, err)
	require.Equal(t, creation.Hash(), receive(t, hashes))
	require.Equal(t, receive(t, heads).Hash(), n.receipt(creation).BlockHash)
	require.Equal(t, creation.Hash(), receive(t, logs).TxHash)

	filter := call[string](n.testNode, "eth_newFilter", map[string]common.Address{"address": address})
	transfer, err := bind.NewBoundContract(address, tokenABI, n.client, n.client, n.client).Transact(owner, "transfer", stranger, big.NewInt(42))
	require.NoError(t, err)
	log := receive(t, logs)
	require.Equal(t, []*types.Log{&log}, n.receipt(transfer).Logs)
	requireAmount(t, big.NewInt(42), view[*big.Int](n.testNode, tokenABI, address, "balanceOf", stranger))

	found, err := n.client.FilterLogs(ctx, ethereum.FilterQuery{Topics: [][]common.Hash{nil, nil, {common.BytesToHash(stranger[:])}}})
	require.NoError(t, err)
	require.Equal(t, []types.Log{log}, found)
	require.Eventually(t, func() bool {
		return len(call[[]types.Log](n.testNode, "eth_getFilterChanges", filter)) == 1
	}, patience, poll)
}

func TestRevertReasonReachesTheCaller(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	token := n.deployToken(dev[0])
	overdraft := ethereum.CallMsg{From: dev[1].Address, To: &token, Data: pack(t, tokenABI, "transfer", stranger, common.Big1)}
	_, callErr := n.client.CallContract(ctx, overdraft, nil)
	_, estimateErr := n.client.EstimateGas(ctx, overdraft)
	for _, err := range []error{callErr, estimateErr} {
		data, ok := ethclient.RevertErrorData(err)
		require.True(t, ok, err)
		reason, err := abi.UnpackRevert(data)
		require.NoError(t, err)
		require.Equal(t, "balance too low", reason)
	}
}

func TestLatestSafeAndFinalizedAreOneBlock(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for nonce := range uint64(2) {
		for _, tag := range []rpc.BlockNumber{rpc.SafeBlockNumber, rpc.FinalizedBlockNumber} {
			header, err := n.client.HeaderByNumber(ctx, big.NewInt(int64(tag)))
			require.NoError(t, err)
			require.Equal(t, n.head().Hash(), header.Hash())
		}
		n.block(pay(dev[0], nonce))
	}
	past, err := n.client.BalanceAt(ctx, stranger, common.Big1)
	require.NoError(t, err)
	requireAmount(t, common.Big1, past)
}

func TestNamespaces(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	require.Equal(t, "1337", call[string](n, "net_version"))
	require.Equal(t, "0x539", call[string](n, "eth_chainId"))
	require.False(t, call[bool](n, "eth_syncing"))
	require.Contains(t, call[string](n, "web3_clientVersion"), "evmapp/")
	require.Equal(t, crypto.Keccak256Hash([]byte{1}), call[common.Hash](n, "web3_sha3", "0x01"))
	_, err := n.client.TransactionReceipt(ctx, common.Hash{1})
	require.ErrorIs(t, err, ethereum.NotFound)

	n.block(pay(dev[0], 0))
	history, err := n.client.FeeHistory(ctx, 1, nil, []float64{50})
	require.NoError(t, err)
	requireAmount(t, gwei(1), history.Reward[0][0])

	for _, method := range []string{"debug_traceTransaction", "debug_setHead", "admin_nodeInfo", "miner_setGasLimit"} {
		require.ErrorContains(t, n.client.Client().Call(nil, method), "does not exist")
	}
}

func TestTracingIsAllThatTheFlagAdds(t *testing.T) {
	t.Parallel()
	config := testConfig(t.TempDir())
	config.Tracing = true
	n := openNode(t, config).init(testGenesis())
	receipt := n.transact(dev[0], &stakingAddress, Ether(5), depositCall(t, dev[0], 2))
	trace := call[struct {
		GasUsed hexutil.Uint64
		Calls   []struct{ To common.Address }
	}](n, "debug_traceTransaction", receipt.TxHash, map[string]string{"tracer": "callTracer"})
	require.EqualValues(t, receipt.GasUsed, trace.GasUsed)
	require.Equal(t, common.HexToAddress("0x1001"), trace.Calls[0].To)

	require.ErrorContains(t, n.client.Client().Call(nil, "debug_setHead", "0x0"), "does not exist")
	require.ErrorContains(t, n.client.Client().Call(nil, "debug_traceBlockFromFile", t.TempDir()), "not offered")
	require.ErrorContains(t, n.client.Client().Call(nil, "debug_standardTraceBlockToFile", receipt.BlockHash), "not offered")
}

func TestSendSyncWaitsForTheReceipt(t *testing.T) {
	t.Parallel()
	n := startNetwork(t, 1, pipelined).nodes[0]
	tx := pay(dev[0], 0)
	require.Equal(t, tx.Hash(), call[types.Receipt](n.testNode, "eth_sendRawTransactionSync", hexutil.Bytes(encode(t, tx)[0])).TxHash)

	var timeout rpc.Error
	require.ErrorAs(t, n.client.Client().Call(nil, "eth_sendRawTransactionSync", hexutil.Bytes(encode(t, pay(dev[0], 5))[0]), 10), &timeout)
	require.Equal(t, 4, timeout.ErrorCode())
}

func TestSendGuardsUsers(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	unprotected := types.MustSignNewTx(dev[0].Key, types.HomesteadSigner{}, &types.LegacyTx{To: &stranger, Gas: params.TxGas, GasPrice: gwei(5)})
	require.ErrorContains(t, n.client.SendTransaction(ctx, unprotected), "EIP-155")
	require.ErrorContains(t, n.client.SendTransaction(ctx, payWithTip(dev[0], 0, gwei(100_000))), "the limit is 1 ether")
}

func TestForeignPagesAndHostNamesAreRefused(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	_, err := rpc.DialWebsocket(ctx, "ws://"+n.RPCAddress(), "http://page.invalid")
	require.ErrorContains(t, err, "403")

	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+n.RPCAddress(), strings.NewReader("{}"))
	require.NoError(t, err)
	request.Host = "name.invalid"
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	require.NoError(t, response.Body.Close())
	require.Equal(t, http.StatusForbidden, response.StatusCode)
}
