package evmapp

import (
	"math/big"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/consensus/beacon"
	"github.com/ethereum/go-ethereum/consensus/ethash"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/holiman/uint256"
	"github.com/stretchr/testify/require"
)

func everyTxType(t *testing.T, delegate common.Address) []*types.Transaction {
	t.Helper()
	authorization, err := types.SignSetCode(dev[5].Key, types.SetCodeAuthorization{ChainID: *uint256.MustFromBig(testChainID), Address: delegate})
	require.NoError(t, err)
	return []*types.Transaction{
		types.MustSignNewTx(dev[1].Key, testSigner, &types.LegacyTx{To: &stranger, Value: common.Big1, Gas: params.TxGas, GasPrice: gwei(5)}),
		types.MustSignNewTx(dev[2].Key, testSigner, &types.AccessListTx{
			ChainID: testChainID, To: &stranger, Value: common.Big1, Gas: 30_000, GasPrice: gwei(5),
			AccessList: types.AccessList{{Address: delegate, StorageKeys: []common.Hash{{}}}},
		}),
		pay(dev[3], 0),
		types.MustSignNewTx(dev[4].Key, testSigner, &types.SetCodeTx{
			ChainID: uint256.MustFromBig(testChainID), To: stranger, Value: uint256.NewInt(1), Gas: 100_000,
			GasTipCap: uint256.NewInt(1), GasFeeCap: uint256.MustFromBig(gwei(5)), AuthList: []types.SetCodeAuthorization{authorization},
		}),
	}
}

func TestEveryTransactionTypeExecutes(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	token := n.deployToken(dev[0])
	txs := everyTxType(t, token)
	for _, tx := range txs {
		require.NoError(t, n.client.SendTransaction(ctx, tx))
	}
	require.Equal(t, []uint32{0, 0, 0, 0}, codes(n.block(txs...)))
	for i, want := range []uint8{types.LegacyTxType, types.AccessListTxType, types.DynamicFeeTxType, types.SetCodeTxType} {
		require.Equal(t, want, n.receipt(txs[i]).Type)
	}
	requireAmount(t, big.NewInt(4), n.balance(stranger))
	code, err := n.client.CodeAt(ctx, dev[5].Address, nil)
	require.NoError(t, err)
	require.Equal(t, types.AddressToDelegation(token), code)
}

// Unless two share a second or a stake changes, the blocks pass all of Ethereum's own checks.
func TestGoEthereumImportsTheBlocks(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.now = n.now.Add(time.Second)
	token := n.deployToken(dev[0])
	n.now = n.now.Add(time.Second)
	n.block(append(everyTxType(t, token), pay(dev[6], 7))...)

	genesis, _, err := buildGenesis(initRequest(t, testGenesis()))
	require.NoError(t, err)
	geth, err := core.NewBlockChain(rawdb.NewMemoryDatabase(), genesis, beacon.New(ethash.NewFaker()), nil)
	require.NoError(t, err)
	defer geth.Stop()
	for number := range int64(2) {
		block, err := n.client.BlockByNumber(ctx, big.NewInt(number+1))
		require.NoError(t, err)
		_, err = geth.InsertChain(types.Blocks{block})
		require.NoError(t, err)
	}

	var served struct{ Hash common.Hash }
	require.NoError(t, n.client.Client().Call(&served, "eth_getBlockByNumber", "latest", false))
	header, err := rlp.EncodeToBytes(geth.CurrentBlock())
	require.NoError(t, err)
	require.Equal(t, crypto.Keccak256Hash(header), served.Hash)
}

func TestBlobTransactionsAreRefused(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	blob := types.MustSignNewTx(dev[0].Key, testSigner, &types.BlobTx{
		ChainID: uint256.MustFromBig(testChainID), Gas: params.TxGas, GasFeeCap: uint256.MustFromBig(gwei(5)),
		BlobFeeCap: uint256.NewInt(100), BlobHashes: []common.Hash{{1}},
	})
	const refusal = "blob transactions (EIP-4844) are not supported"
	require.ErrorContains(t, n.client.SendTransaction(ctx, blob), refusal)
	require.ErrorContains(t, n.client.Client().Call(nil, "eth_sendRawTransactionSync", hexutil.Bytes(encode(t, blob)[0])), refusal)
	require.Contains(t, n.check(blob).Log, refusal)
	result := n.block(blob).TxResults[0]
	require.EqualValues(t, codeMalformed, result.Code)
	require.Contains(t, result.Log, refusal)
}

func TestSkippingLeavesNoTrace(t *testing.T) {
	t.Parallel()
	messy, clean := newNode(t), newNode(t)
	messy.block(pay(dev[0], 0))
	clean.block(pay(dev[0], 0))

	good := []*types.Transaction{pay(dev[0], 1), pay(dev[1], 0)}
	bad := []*types.Transaction{
		pay(dev[0], 0), // stale
		pay(dev[1], 0), // repeated
		pay(dev[2], 3), // behind a gap
		sign(dev[3], &types.DynamicFeeTx{To: &stranger, Gas: params.TxGas, Value: Ether(20_000)}),
		sign(dev[4], &types.DynamicFeeTx{To: &stranger, Gas: params.TxGas, GasTipCap: common.Big1, GasFeeCap: common.Big2}),
		sign(dev[5], &types.DynamicFeeTx{To: &stranger, Gas: params.TxGas - 1}), // fails after its gas is bought
		sign(dev[6], &types.DynamicFeeTx{To: &stranger, Gas: params.MaxTxGas + 1}),
	}
	otherChain := types.MustSignNewTx(dev[7].Key, types.LatestSignerForChainID(common.Big1), &types.DynamicFeeTx{ChainID: common.Big1})
	req := messy.request(append(append([]*types.Transaction{bad[0], good[0], good[1]}, bad[1:]...), otherChain)...)
	req.Txs = append(req.Txs, []byte("junk"), nil)
	response := messy.decide(req)

	const s, m = codeSkipped, codeMalformed
	require.Equal(t, []uint32{s, 0, 0, s, s, s, s, s, s, m, m, m}, codes(response))
	require.Equal(t, clean.block(good...).AppHash, response.AppHash)
	_, err := messy.client.TransactionReceipt(ctx, bad[2].Hash())
	require.ErrorIs(t, err, ethereum.NotFound)
}

// A faulty leader can propose what no pool admits, and an error or a panic would halt every node.
func TestAmountsBeyond256BitsAreSkipped(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	overflow := new(big.Int).Lsh(common.Big1, 256)
	largest := new(big.Int).Sub(overflow, common.Big1)
	for _, tx := range []*types.DynamicFeeTx{
		{Value: overflow},
		{Value: largest},
		{GasFeeCap: new(big.Int).Add(overflow, gwei(10))},
		{GasFeeCap: new(big.Int).Rsh(overflow, 1)}, // times the gas, it wraps to 0
		{GasFeeCap: gwei(10), GasTipCap: overflow},
		{GasFeeCap: largest, GasTipCap: largest},
	} {
		tx.To, tx.Gas = &stranger, params.TxGas
		signed := sign(dev[0], tx)
		require.NotZero(t, n.check(signed).Code)
		require.Equal(t, []uint32{codeSkipped}, codes(n.block(signed)))
	}
	require.Zero(t, n.head().Number.Sign())
}

func TestBlockRunsEachSenderByNonceAndFee(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	replacement, other := payWithTip(dev[0], 1, gwei(2)), pay(dev[1], 0)
	txs := []*types.Transaction{pay(dev[0], 2), other, pay(dev[0], 1), replacement, pay(dev[0], 0)}
	require.Equal(t, []uint32{0, 0, codeSkipped, 0, 0}, codes(n.block(txs...)))
	for index, tx := range []*types.Transaction{txs[4], other, replacement, txs[0]} {
		require.EqualValues(t, index, n.receipt(tx).TransactionIndex)
	}
}

func TestBlockGasLimitSkipsOnlyWhatDoesNotFit(t *testing.T) {
	t.Parallel()
	g := testGenesis()
	g.GasLimit = minGasLimit
	n := openNode(t, testConfig(t.TempDir())).init(g)
	burn := func(from DevAccount) *types.Transaction {
		return sign(from, &types.DynamicFeeTx{Gas: 3_000_000, Data: []byte{0xfe}})
	}
	require.Equal(t, []uint32{0, codeSkipped, 0}, codes(n.block(burn(dev[0]), burn(dev[1]), pay(dev[2], 0))))
	require.Equal(t, types.ReceiptStatusFailed, n.receipt(burn(dev[0])).Status)
}

func TestTimestampsFollowTheClock(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for nonce := range uint64(5) {
		n.block(pay(dev[0], nonce))
	}
	require.EqualValues(t, 5, n.head().Number.Uint64())
	require.EqualValues(t, genesisTime.Unix(), n.head().Time)
}

func TestAppHashRestsWhenNothingHappens(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	busy := n.block(pay(dev[0], 0)).AppHash
	require.Equal(t, busy, n.block().AppHash)
	require.Equal(t, busy, n.block(pay(dev[0], 9)).AppHash)

	n.now = n.now.Add(time.Minute)
	empty := n.block().AppHash
	require.NotEqual(t, busy, empty, "an empty block moves time on")
	require.EqualValues(t, n.now.Unix(), n.head().Time)
	n.now = n.now.Add(time.Minute)
	require.Equal(t, empty, n.block().AppHash, "the height that proves an app hash must not change it")
	require.Equal(t, n.height, n.info().LastBlockHeight)
}

func TestHeightsStartAnywhereAndThenRiseByOne(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.height = 4999
	n.block(pay(dev[0], 0))
	require.EqualValues(t, 5000, n.info().LastBlockHeight)
	require.EqualValues(t, 1, n.head().Number.Uint64())

	_, err := n.FinalizeBlock(ctx, &abci.RequestFinalizeBlock{Height: 5002})
	require.ErrorContains(t, err, "height 5002 after height 5000")
	_, err = n.Commit(ctx, &abci.RequestCommit{})
	require.ErrorContains(t, err, "without FinalizeBlock")
}
