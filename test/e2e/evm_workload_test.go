//go:build e2e

package e2e

import (
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/rpc"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/evmapp/contracts"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

// The checks share a network, each with senders of its own.
func TestEVMUnderEachEngine(t *testing.T) {
	workload := evmNewTokenWorkload(t, evmAccounts[:4])
	for _, engine := range []struct {
		name string
		spec testnet.Spec
	}{
		{"pipelined", testnet.Spec{Validators: 5, Params: pipelined, App: evmProcess(t, "socket")}},
		{"compatible", testnet.Spec{Validators: 4, Params: home.Params{Mode: home.Compatible}, App: evmProcess(t, "grpc")}},
		{"cometbft", testnet.Spec{Validators: 4, Engine: testnet.CometBFT, App: evmProcess(t, "socket")}},
	} {
		t.Run(engine.name, func(t *testing.T) {
			n := evmNewNetwork(t, engine.spec)
			n.Start()
			n.WaitHeight(1)
			n.checkTokenWorkload(workload)
			n.checkShuffledNonces(evmAccounts[4])
			if engine.spec.Engine != testnet.CometBFT {
				n.checkKillsLoseNoReceipt(evmAccounts[5:])
			}
		})
	}
}

// evmTokenWorkload is signed once, so every network gets the same bytes, and
// must end in the same balances: those that plain arithmetic gives.
type evmTokenWorkload struct {
	token common.Address
	// The transactions of a stage may run in any order of senders.
	stages   [][]*types.Transaction
	reverts  map[common.Hash]bool
	balances map[common.Address]int64
}

func evmNewTokenWorkload(t *testing.T, holders []evmapp.DevAccount) *evmTokenWorkload {
	const grant, transfers, maxAmount = 1_000_000, 200, 1000
	issuer, supply, tokenABI := holders[0], int64(grant*len(holders)), contracts.TokenABI()
	w := &evmTokenWorkload{
		token: crypto.CreateAddress(issuer.Address, 0), stages: make([][]*types.Transaction, 2),
		reverts: map[common.Hash]bool{}, balances: map[common.Address]int64{issuer.Address: supply},
	}
	creation := append(contracts.TokenCreationCode(), evmPack(t, tokenABI, "", big.NewInt(supply))...)
	w.stages[0] = append(w.stages[0], evmSign(issuer, &types.DynamicFeeTx{Gas: 1_000_000, Data: creation}))
	nonces := map[common.Address]uint64{issuer.Address: 1}
	transfer := func(stage int, from evmapp.DevAccount, to common.Address, amount int64) {
		data := evmPack(t, tokenABI, "transfer", to, big.NewInt(amount))
		tx := evmSign(from, &types.DynamicFeeTx{Nonce: nonces[from.Address], To: &w.token, Gas: 100_000, Data: data})
		nonces[from.Address]++
		w.stages[stage] = append(w.stages[stage], tx)
		if w.reverts[tx.Hash()] = amount > supply; !w.reverts[tx.Hash()] {
			w.balances[from.Address] -= amount
			w.balances[to] += amount
		}
	}
	for _, holder := range holders[1:] {
		transfer(0, issuer, holder.Address, grant)
	}
	random := rand.New(rand.NewPCG(1, 2))
	for i := range transfers {
		amount := 1 + random.Int64N(maxAmount)
		if i%20 == 0 {
			amount += supply
		}
		transfer(1, holders[random.IntN(len(holders))], evmAccounts[random.IntN(len(evmAccounts))].Address, amount)
	}
	return w
}

func (n *evmNetwork) checkTokenWorkload(w *evmTokenWorkload) {
	t := n.t
	for _, stage := range w.stages {
		n.scatter(stage)
		for _, tx := range stage {
			receipt := evmWaitReceipt(t, n.clients[0], tx.Hash())
			require.Equal(t, w.reverts[tx.Hash()], receipt.Status == types.ReceiptStatusFailed, "whether %s reverted", tx.Hash())
		}
	}
	n.checkOneState()
	for i, client := range n.clients {
		balances := map[common.Address]int64{}
		for holder := range w.balances {
			call := ethereum.CallMsg{To: &w.token, Data: evmPack(t, contracts.TokenABI(), "balanceOf", holder)}
			word, err := client.CallContract(t.Context(), call, nil)
			require.NoError(t, err)
			balances[holder] = new(big.Int).SetBytes(word).Int64()
		}
		require.Equal(t, w.balances, balances, "the token balances on %s", n.Nodes[i].Name)
	}
}

// scatter sends each transaction once, to the nodes in turn.
func (n *evmNetwork) scatter(txs []*types.Transaction) {
	for i, tx := range txs {
		require.NoError(n.t, n.clients[i%len(n.clients)].SendTransaction(n.t.Context(), tx))
	}
}

func (n *evmNetwork) checkShuffledNonces(sender evmapp.DevAccount) {
	const count = 1000
	t, payee := n.t, common.HexToAddress("0x5aff1ed")
	txs := make([]*types.Transaction, count)
	for nonce := range txs {
		txs[nonce] = evmPay(sender, uint64(nonce), payee)
	}
	shuffled := slices.Clone(txs)
	rand.New(rand.NewPCG(3, 4)).Shuffle(count, func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
	before, err := n.clients[0].BlockNumber(t.Context())
	require.NoError(t, err)
	n.scatter(shuffled)
	last := evmWaitReceipt(t, n.clients[0], txs[count-1].Hash())
	n.checkOneState()

	// Reading whole blocks would show a second receipt, which asking by hash cannot.
	var inBlocks []*types.Receipt
	for number := before + 1; number <= last.BlockNumber.Uint64(); number++ {
		receipts, err := n.clients[0].BlockReceipts(t.Context(), rpc.BlockNumberOrHashWithNumber(rpc.BlockNumber(number)))
		require.NoError(t, err)
		inBlocks = append(inBlocks, receipts...)
	}
	require.Len(t, inBlocks, count)
	for nonce, receipt := range inBlocks {
		require.Equal(t, txs[nonce].Hash(), receipt.TxHash, "the transaction in place %d", nonce)
		require.Equal(t, types.ReceiptStatusSuccessful, receipt.Status)
	}
	for i, client := range n.clients {
		n.checkReceipts(i, inBlocks)
		require.EqualValues(t, count, evmBalance(t, client, payee, nil).Int64())
	}
}

// checkReceipts requires a node to serve these very receipts now.
func (n *evmNetwork) checkReceipts(node int, want []*types.Receipt) {
	n.t.Helper()
	require.NotEmpty(n.t, want)
	hashes := make([]common.Hash, len(want))
	for i, receipt := range want {
		hashes[i] = receipt.TxHash
	}
	got, err := evmReceipts(n.t.Context(), n.clients[node], hashes)
	require.NoError(n.t, err)
	for i := range want {
		require.Equal(n.t, want[i], got[i], "the receipt of %s on %s", hashes[i], n.Nodes[node].Name)
	}
}
