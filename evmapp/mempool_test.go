package evmapp

import (
	"math/big"
	"math/rand/v2"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
	"github.com/stretchr/testify/require"
)

func (n *testNode) check(tx *types.Transaction) *abci.ResponseCheckTx {
	n.t.Helper()
	response, err := n.CheckTx(ctx, &abci.RequestCheckTx{Tx: encode(n.t, tx)[0]})
	require.NoError(n.t, err)
	return response
}

func (n *testNode) send(txs ...*types.Transaction) {
	n.t.Helper()
	for _, tx := range txs {
		require.NoError(n.t, n.client.SendTransaction(ctx, tx))
	}
}

func inBothModes(t *testing.T, test func(*testing.T, engineMode)) {
	t.Helper()
	for _, mode := range []engineMode{pipelined, compatible} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}

func TestShuffledNoncesAtManyNodesAllExecuteInOrder(t *testing.T) {
	t.Parallel()
	inBothModes(t, func(t *testing.T, mode engineMode) {
		const count = 3 * pipelineMaxTxs // the end-to-end test sends 1,000
		net := startNetwork(t, 4, mode)
		txs := make([]*types.Transaction, count)
		for i, nonce := range rand.New(rand.NewPCG(3, 4)).Perm(count) {
			txs[nonce] = pay(dev[0], uint64(nonce))
			net.nodes[i%len(net.nodes)].send(txs[nonce])
		}
		net.awaitReceipt(t, txs[count-1])
		net.awaitRest(t, 1)

		n := net.nodes[0]
		var next, blocks int
		for number := range n.head().Number.Int64() {
			block, err := n.client.BlockByNumber(ctx, big.NewInt(number+1))
			require.NoError(t, err)
			for _, tx := range block.Transactions() {
				require.Equal(t, txs[next].Hash(), tx.Hash())
				next++
			}
			blocks += min(1, len(block.Transactions()))
		}
		require.Equal(t, count, next)
		require.Less(t, blocks, count/5, "a run of nonces must not take a block each")
		net.locked(func() { t.Logf("%d heights, %d blocks with transactions, %d skips", net.height, blocks, net.skips) })
	})
}

func TestGapWaitsEverywhereAndHigherFeeReplacesIt(t *testing.T) {
	t.Parallel()
	inBothModes(t, func(t *testing.T, mode engineMode) {
		net := startNetwork(t, 3, mode)
		original, replacement := pay(dev[0], 1), payWithTip(dev[0], 1, gwei(3))
		net.nodes[0].send(original)
		net.awaitRest(t, 1)
		for _, n := range net.nodes {
			require.Equal(t, map[string]hexutil.Uint{"pending": 0, "queued": 1}, call[map[string]hexutil.Uint](n.testNode, "txpool_status"))
			require.Contains(t, n.check(original).Log, "still cannot execute", "a late copy must not go round again")
		}

		tooCheap := payWithTip(dev[0], 1, new(big.Int).Add(gwei(1), common.Big1))
		require.ErrorContains(t, net.nodes[1].client.SendTransaction(ctx, tooCheap), "replacement transaction underpriced")
		net.nodes[1].send(replacement)
		net.awaitRest(t, 2)
		net.nodes[2].send(pay(dev[0], 0))
		net.awaitReceipt(t, replacement)
		_, err := net.nodes[0].client.TransactionReceipt(ctx, original.Hash())
		require.ErrorIs(t, err, ethereum.NotFound)
	})
}

func TestUnpayableTransactionReturnsWithItsSuccessorWhenFunded(t *testing.T) {
	t.Parallel()
	net := startNetwork(t, 2, pipelined)
	spend := func(from DevAccount, nonce uint64, to common.Address) *types.Transaction {
		return sign(from, &types.DynamicFeeTx{Nonce: nonce, To: &to, Gas: params.TxGas, Value: Ether(6000)})
	}
	first, unpayable, successor := spend(dev[0], 0, stranger), spend(dev[0], 1, stranger), pay(dev[0], 2)
	net.locked(func() { net.inFlight = append(net.inFlight, toStrings(encode(t, first, unpayable, successor))) })
	net.awaitReceipt(t, first)
	net.awaitRest(t, 1)
	require.EqualValues(t, 1, net.nodes[0].nonce(dev[0]))

	net.nodes[1].send(spend(dev[1], 0, dev[0].Address))
	net.awaitReceipt(t, unpayable)
	net.awaitReceipt(t, successor)
}

func TestTransactionOutlivesAnEngineOutage(t *testing.T) {
	t.Parallel()
	net := startNetwork(t, 1, pipelined)
	n, lost, refused := net.nodes[0], pay(dev[0], 0), pay(dev[1], 0)
	net.locked(func() { net.down = true })
	require.Zero(t, n.check(lost).Code) // as if a mempool had held it, and restarted
	n.send(refused)
	require.Eventually(t, func() (up bool) {
		net.locked(func() { net.down = net.refusals < 2; up = !net.down })
		return up
	}, patience, poll)
	net.awaitReceipt(t, refused)
	net.awaitReceipt(t, lost)
}

func TestRestingChainLowersItsBaseFeeForAWaitingTransaction(t *testing.T) {
	t.Parallel()
	net := startNetwork(t, 1, pipelined)
	cheap := sign(dev[0], &types.DynamicFeeTx{To: &stranger, Gas: params.TxGas, GasTipCap: common.Big1, GasFeeCap: big.NewInt(params.InitialBaseFee * 0.8)})
	net.nodes[0].send(cheap)
	net.awaitReceipt(t, cheap)
}

func TestCheckTx(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.block(pay(dev[0], 0))
	original := pay(dev[0], 1)
	require.Equal(t, &abci.ResponseCheckTx{GasWanted: int64(params.TxGas)}, n.check(original))
	require.Zero(t, n.check(original).Code, "a recheck")
	require.Zero(t, n.check(payWithTip(dev[0], 1, gwei(3))).Code)
	for want, tx := range map[string]*types.Transaction{
		"replacement transaction underpriced": original,
		"insufficient funds":                  sign(dev[1], &types.DynamicFeeTx{To: &stranger, Gas: params.TxGas, Value: Ether(20_000)}),
		"nonce too low":                       pay(dev[0], 0),
	} {
		require.Eventually(t, func() bool { return n.check(tx).Code == codeRefused }, patience, poll)
		require.Contains(t, n.check(tx).Log, want)
	}
}

func TestProposalRanksByTipAndClearsWhatWaits(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	low, high, next, gapped := pay(dev[0], 0), payWithTip(dev[1], 0, gwei(5)), payWithTip(dev[1], 1, gwei(9)), pay(dev[2], 4)
	n.send(low, next, high, gapped)
	propose := func(maxBytes int64) [][]byte {
		response, err := n.PrepareProposal(ctx, &abci.RequestPrepareProposal{Txs: encode(t, gapped, low), MaxTxBytes: maxBytes})
		require.NoError(t, err)
		return response.Txs
	}
	require.Equal(t, encode(t, high, next, low, gapped), propose(1<<20))
	require.Equal(t, encode(t, high, next), propose(int64(high.Size()+next.Size()+low.Size())))
	n.block(high)
	require.Equal(t, encode(t, next, low, gapped), propose(1<<20))

	pending, err := n.client.PendingNonceAt(ctx, dev[1].Address)
	require.NoError(t, err)
	require.EqualValues(t, 2, pending)
}
