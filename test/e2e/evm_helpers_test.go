//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"math/big"
	"slices"
	"testing"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/rpc"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

// evmBatchCalls is the most that the server takes in one request.
const evmBatchCalls = 1000

var (
	evmAccounts = evmapp.DevAccounts()
	evmChainID  = new(big.Int).SetUint64(evmapp.NewGenesis().ChainID)
	evmSigner   = types.LatestSignerForChainID(evmChainID)
	evmBuiltIn  = testnet.App{BuiltIn: "evm", Flags: func(node *testnet.Node) []string {
		return []string{"--evm.rpc-address", evmAddress(node), "--evm.cache", "32", "--evm.snapshot-interval", fmt.Sprint(evmSnapshotInterval)}
	}}
)

func evmBinary(t *testing.T) string { return testnet.Build(t, "github.com/linsbft/linsbft/cmd/evmapp") }

func evmAddress(node *testnet.Node) string { return node.SpareAddress(1) }

// evmProcess is `evmapp start` beside the engine.
func evmProcess(t *testing.T, transport string) testnet.App {
	return testnet.App{Transport: transport, Command: func(node *testnet.Node) []string {
		return []string{
			evmBinary(t), "start", "--home", node.Home, "--address", node.AppAddress(), "--transport", transport,
			"--engine-rpc", node.RPCURL(), "--rpc-address", evmAddress(node), "--cache", "32",
		}
	}}
}

// evmNetwork is a network whose genesis funds the development accounts. Account i owns validator i.
type evmNetwork struct {
	*testnet.Network
	t       *testing.T
	clients []*ethclient.Client // one for each node
}

func evmNewNetwork(t *testing.T, spec testnet.Spec) *evmNetwork {
	t.Helper()
	n := &evmNetwork{Network: testnet.New(t, spec), t: t}
	testnet.Run(t, evmBinary(t), "init", "--home", n.Nodes[0].Home, "--dev")
	n.EditGenesis(func(*home.Genesis) {}) // copies it to the other homes
	for _, node := range n.Nodes {
		n.clients = append(n.clients, evmDial(t, "http://"+evmAddress(node)))
	}
	return n
}

func evmDial(t *testing.T, url string) *ethclient.Client {
	t.Helper()
	client, err := ethclient.DialContext(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(client.Close)
	return client
}

// evmSign sets fees that no test's base fee reaches.
func evmSign(from evmapp.DevAccount, tx *types.DynamicFeeTx) *types.Transaction {
	tx.ChainID, tx.GasTipCap, tx.GasFeeCap = evmChainID, big.NewInt(params.GWei), big.NewInt(100*params.GWei)
	return types.MustSignNewTx(from.Key, evmSigner, tx)
}

// evmPay sends one wei.
func evmPay(from evmapp.DevAccount, nonce uint64, to common.Address) *types.Transaction {
	return evmSign(from, &types.DynamicFeeTx{Nonce: nonce, To: &to, Value: common.Big1, Gas: params.TxGas})
}

func evmPack(t *testing.T, contract abi.ABI, method string, args ...any) []byte {
	t.Helper()
	data, err := contract.Pack(method, args...)
	require.NoError(t, err)
	return data
}

func evmBalance(t *testing.T, client *ethclient.Client, of common.Address, block *big.Int) *big.Int {
	t.Helper()
	balance, err := client.BalanceAt(t.Context(), of, block)
	require.NoError(t, err)
	return balance
}

func evmWaitReceipt(t *testing.T, client *ethclient.Client, tx common.Hash) (receipt *types.Receipt) {
	t.Helper()
	testnet.Eventually(t, "the receipt of "+tx.Hex(), func(ctx context.Context) (err error) {
		receipt, err = client.TransactionReceipt(ctx, tx)
		return err
	})
	return receipt
}

// evmReceipts returns nil in the place of a transaction that has none.
func evmReceipts(ctx context.Context, client *ethclient.Client, txs []common.Hash) ([]*types.Receipt, error) {
	receipts, calls := make([]*types.Receipt, len(txs)), make([]rpc.BatchElem, len(txs))
	for i, tx := range txs {
		calls[i] = rpc.BatchElem{Method: "eth_getTransactionReceipt", Args: []any{tx}, Result: &receipts[i]}
	}
	for batch := range slices.Chunk(calls, evmBatchCalls) {
		if err := client.Client().BatchCallContext(ctx, batch); err != nil {
			return nil, err
		}
		for _, call := range batch {
			if call.Error != nil {
				return nil, call.Error
			}
		}
	}
	return receipts, nil
}

func evmHashes(txs []*types.Transaction) []common.Hash {
	hashes := make([]common.Hash, len(txs))
	for i, tx := range txs {
		hashes[i] = tx.Hash()
	}
	return hashes
}

// checkOneState waits until every node has the newest block that any has now, and compares them there.
func (n *evmNetwork) checkOneState() {
	n.t.Helper()
	var newest *types.Header
	for _, client := range n.clients {
		head, err := client.HeaderByNumber(n.t.Context(), nil)
		require.NoError(n.t, err)
		if newest == nil || head.Number.Cmp(newest.Number) > 0 {
			newest = head
		}
	}
	require.Positive(n.t, newest.Number.Sign())
	for i, node := range n.Nodes {
		var header *types.Header
		node.Eventually("block "+newest.Number.String(), func(ctx context.Context) (err error) {
			// A block can be read by its number just before it becomes the latest.
			if head, err := n.clients[i].BlockNumber(ctx); err != nil || head < newest.Number.Uint64() {
				return cmp.Or(err, fmt.Errorf("its latest is %d", head))
			}
			header, err = n.clients[i].HeaderByNumber(ctx, newest.Number)
			return err
		})
		require.Equal(n.t, newest.Root, header.Root, "the state root of %s", node.Name)
		require.Equal(n.t, newest.Hash(), header.Hash(), "the block hash of %s", node.Name)
	}
}
