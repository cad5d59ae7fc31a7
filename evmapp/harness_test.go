package evmapp

import (
	"context"
	"fmt"
	"math/big"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/ethereum/go-ethereum/params"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp/contracts"
)

const (
	patience = 30 * time.Second
	poll     = 2 * time.Millisecond

	testEpochLength     = 3
	testEvidenceHeights = 5
	testEvidenceAge     = time.Hour
)

var (
	ctx         = context.Background()
	dev         = DevAccounts()
	testChainID = big.NewInt(1337)
	testSigner  = types.LatestSignerForChainID(testChainID)
	genesisTime = time.Unix(1_700_000_000, 0)
	tokenABI    = contracts.TokenABI()
	stakingABI  = contracts.StakingABI()
	stranger    = common.HexToAddress("0x5712a96e12")
)

func consensusKey(i int) ed25519.PrivKey {
	return ed25519.GenPrivKeyFromSecret(fmt.Appendf(nil, "validator %d", i))
}

// testGenesis has two validators: key 0 of dev[8] with 100 ether, and key 1 of dev[9] with 50.
func testGenesis() *Genesis {
	g := NewGenesis()
	g.EpochLength = testEpochLength
	g.FundDevAccounts()
	g.AddValidator(consensusKey(0).PubKey().Bytes(), dev[8].Address, Ether(100))
	g.AddValidator(consensusKey(1).PubKey().Bytes(), dev[9].Address, Ether(50))
	return g
}

func initRequest(t testing.TB, g *Genesis) *abci.RequestInitChain {
	t.Helper()
	state, err := g.AppState()
	require.NoError(t, err)
	engine := cmttypes.DefaultConsensusParams()
	engine.Evidence.MaxAgeNumBlocks, engine.Evidence.MaxAgeDuration = testEvidenceHeights, testEvidenceAge
	return &abci.RequestInitChain{Time: genesisTime, AppStateBytes: state, ConsensusParams: new(engine.ToProto())}
}

// testNode is an application that a test drives in the engine's place.
type testNode struct {
	*App
	t      testing.TB
	client *ethclient.Client

	height     int64
	now        time.Time
	proposer   int                    // a consensusKey
	validators *cmttypes.ValidatorSet // with every update applied, by CometBFT's rules
}

func testConfig(home string) Config {
	config := DefaultConfig(home)
	config.RPCAddress, config.CacheMB = "127.0.0.1:0", minCacheMB
	return config
}

func openNode(t testing.TB, config Config) *testNode {
	t.Helper()
	app, err := Open(config)
	require.NoError(t, err)
	client, err := ethclient.Dial("http://" + app.RPCAddress())
	require.NoError(t, err)
	t.Cleanup(func() {
		client.Close()
		require.NoError(t, app.Close())
	})
	return &testNode{App: app, t: t, client: client, now: genesisTime, validators: cmttypes.NewValidatorSet(nil)}
}

func newNode(t testing.TB) *testNode {
	t.Helper()
	return openNode(t, testConfig(t.TempDir())).init(testGenesis())
}

func (n *testNode) init(g *Genesis) *testNode {
	n.t.Helper()
	response, err := n.InitChain(ctx, initRequest(n.t, g))
	require.NoError(n.t, err)
	n.update(response.Validators)
	return n
}

func (n *testNode) update(updates []abci.ValidatorUpdate) {
	n.t.Helper()
	changes, err := cmttypes.PB2TM.ValidatorUpdates(updates)
	require.NoError(n.t, err)
	require.NoError(n.t, n.validators.UpdateWithChangeSet(changes))
}

// request returns the next height, a millisecond after the last.
func (n *testNode) request(txs ...*types.Transaction) *abci.RequestFinalizeBlock {
	n.height, n.now = n.height+1, n.now.Add(time.Millisecond)
	return &abci.RequestFinalizeBlock{
		Height: n.height, Time: n.now, Txs: encode(n.t, txs...),
		ProposerAddress: consensusKey(n.proposer).PubKey().Address(),
	}
}

func (n *testNode) decide(req *abci.RequestFinalizeBlock) *abci.ResponseFinalizeBlock {
	n.t.Helper()
	response, err := n.FinalizeBlock(ctx, req)
	require.NoError(n.t, err)
	_, err = n.Commit(ctx, &abci.RequestCommit{})
	require.NoError(n.t, err)
	n.update(response.ValidatorUpdates)
	return response
}

func (n *testNode) block(txs ...*types.Transaction) *abci.ResponseFinalizeBlock {
	n.t.Helper()
	return n.decide(n.request(txs...))
}

func (n *testNode) info() *abci.ResponseInfo {
	n.t.Helper()
	info, err := n.Info(ctx, &abci.RequestInfo{})
	require.NoError(n.t, err)
	return info
}

func (n *testNode) head() *types.Header {
	n.t.Helper()
	head, err := n.client.HeaderByNumber(ctx, nil)
	require.NoError(n.t, err)
	return head
}

func (n *testNode) receipt(tx *types.Transaction) *types.Receipt {
	n.t.Helper()
	receipt, err := n.client.TransactionReceipt(ctx, tx.Hash())
	require.NoError(n.t, err)
	return receipt
}

func (n *testNode) balance(address common.Address) *big.Int {
	n.t.Helper()
	balance, err := n.client.BalanceAt(ctx, address, nil)
	require.NoError(n.t, err)
	return balance
}

func (n *testNode) nonce(from DevAccount) uint64 {
	n.t.Helper()
	nonce, err := n.client.NonceAt(ctx, from.Address, nil)
	require.NoError(n.t, err)
	return nonce
}

// prepare signs a call with the gas that the node estimates, or returns the node's objection.
func (n *testNode) prepare(from DevAccount, to *common.Address, value *big.Int, data []byte) (*types.Transaction, error) {
	n.t.Helper()
	gas, err := n.client.EstimateGas(ctx, ethereum.CallMsg{From: from.Address, To: to, Value: value, Data: data})
	if err != nil {
		return nil, err
	}
	return sign(from, &types.DynamicFeeTx{Nonce: n.nonce(from), To: to, Value: value, Data: data, Gas: gas}), nil
}

// transact runs a call in a block of its own, and requires success.
func (n *testNode) transact(from DevAccount, to *common.Address, value *big.Int, data []byte) *types.Receipt {
	n.t.Helper()
	tx, err := n.prepare(from, to, value, data)
	require.NoError(n.t, err)
	n.block(tx)
	receipt := n.receipt(tx)
	require.Equal(n.t, types.ReceiptStatusSuccessful, receipt.Status)
	return receipt
}

func tokenCreation(t testing.TB) []byte {
	t.Helper()
	return append(contracts.TokenCreationCode(), pack(t, tokenABI, "", Ether(1_000_000))...)
}

func (n *testNode) deployToken(owner DevAccount) common.Address {
	n.t.Helper()
	return n.transact(owner, nil, nil, tokenCreation(n.t)).ContractAddress
}

func view[T any](n *testNode, contract abi.ABI, at common.Address, method string, args ...any) T {
	n.t.Helper()
	output, err := n.client.CallContract(ctx, ethereum.CallMsg{To: &at, Data: pack(n.t, contract, method, args...)}, nil)
	require.NoError(n.t, err)
	values, err := contract.Unpack(method, output)
	require.NoError(n.t, err)
	return *abi.ConvertType(values[0], new(T)).(*T)
}

func pack(t testing.TB, contract abi.ABI, method string, args ...any) []byte {
	t.Helper()
	data, err := contract.Pack(method, args...)
	require.NoError(t, err)
	return data
}

func gwei(amount int64) *big.Int { return big.NewInt(amount * params.GWei) }

// sign fills in the chain id, and ample fees where they are missing.
func sign(from DevAccount, tx *types.DynamicFeeTx) *types.Transaction {
	tx.ChainID = testChainID
	if tx.GasTipCap == nil {
		tx.GasTipCap = gwei(1)
	}
	if tx.GasFeeCap == nil {
		tx.GasFeeCap = new(big.Int).Add(gwei(10), new(big.Int).Mul(tx.GasTipCap, big.NewInt(10)))
	}
	return types.MustSignNewTx(from.Key, testSigner, tx)
}

// pay sends one wei to stranger.
func pay(from DevAccount, nonce uint64) *types.Transaction { return payWithTip(from, nonce, gwei(1)) }

func payWithTip(from DevAccount, nonce uint64, tip *big.Int) *types.Transaction {
	return sign(from, &types.DynamicFeeTx{Nonce: nonce, To: &stranger, Value: common.Big1, Gas: params.TxGas, GasTipCap: tip})
}

func encode(t testing.TB, txs ...*types.Transaction) [][]byte {
	t.Helper()
	raws := make([][]byte, len(txs))
	for i, tx := range txs {
		var err error
		raws[i], err = tx.MarshalBinary()
		require.NoError(t, err)
	}
	return raws
}

func codes(response *abci.ResponseFinalizeBlock) []uint32 {
	var list []uint32
	for _, result := range response.TxResults {
		list = append(list, result.Code)
	}
	return list
}

func requireAmount(t testing.TB, want, got *big.Int) {
	t.Helper()
	require.Equal(t, want.String(), got.String())
}
