//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/test/testnet"
)

const (
	// evmSeedVariable picks other victims and moments than the usual ones.
	evmSeedVariable = "LINSBFT_TEST_EVM_SEED"

	evmPayerBurst   = 5
	evmPayerMaxTxs  = 5000
	evmPayerPoll    = 50 * time.Millisecond
	evmMaxKillDelay = 150 * time.Millisecond // longer than a block takes, so that any step of one may be hit
)

// evmPayer is a user of one node, who keeps the receipts that it shows.
type evmPayer struct {
	account evmapp.DevAccount
	payee   common.Address
	client  *ethclient.Client

	mu       sync.Mutex
	receipts []*types.Receipt
}

func (p *evmPayer) run(ctx context.Context) {
	poll := time.NewTicker(evmPayerPoll)
	defer poll.Stop()
	var waiting []*types.Transaction
	for nonce := uint64(0); nonce < evmPayerMaxTxs && ctx.Err() == nil; <-poll.C {
		for ; len(waiting) < evmPayerBurst; nonce++ {
			waiting = append(waiting, evmPay(p.account, nonce, p.payee))
		}
		for _, tx := range waiting {
			// Without a receipt it may be lost, so it is sent again. The node may be down, or know it.
			_ = p.client.SendTransaction(ctx, tx)
		}
		// An error gives no receipts, and the test's wait for more reports a lasting one.
		receipts, _ := evmReceipts(ctx, p.client, evmHashes(waiting))
		if missing := slices.Index(receipts, nil); missing >= 0 {
			receipts = receipts[:missing]
		}
		waiting = waiting[len(receipts):]
		p.mu.Lock()
		p.receipts = append(p.receipts, receipts...)
		p.mu.Unlock()
	}
}

func (p *evmPayer) shown() []*types.Receipt {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.receipts)
}

func (n *evmNetwork) waitMoreReceipts(payers ...*evmPayer) {
	n.t.Helper()
	wants := make([]int, len(payers))
	for i, payer := range payers {
		wants[i] = len(payer.shown()) + evmPayerBurst
	}
	for i, payer := range payers {
		testnet.Eventually(n.t, "more receipts for "+payer.account.Address.Hex(), func(context.Context) error {
			have := len(payer.shown())
			return unless(have >= wants[i], fmt.Sprintf("it has %d of %d", have, wants[i]))
		})
	}
}

func (n *evmNetwork) killSeed() uint64 {
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv(evmSeedVariable), "1"), 10, 64)
	require.NoError(n.t, err, evmSeedVariable)
	n.t.Logf("%s=%d", evmSeedVariable, seed)
	return seed
}

// checkKillsLoseNoReceipt needs an unused account for each node.
func (n *evmNetwork) checkKillsLoseNoReceipt(accounts []evmapp.DevAccount) {
	random := rand.New(rand.NewPCG(n.killSeed(), 0))
	ctx, stop := context.WithCancel(n.t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	var payers []*evmPayer
	for i, client := range n.clients {
		payer := &evmPayer{account: accounts[i], payee: common.Address{0xde, 0xad, byte(i)}, client: client}
		payers = append(payers, payer)
		load.Go(func() { payer.run(ctx) })
	}
	reachRandomMoment := func() {
		n.waitMoreReceipts(payers...)
		<-time.After(time.Duration(random.Int64N(int64(evmMaxKillDelay))))
	}
	// With its engine still down, the application has nothing to replay from.
	restartApp := func(i int) {
		n.Nodes[i].StartApp()
		n.checkReceipts(i, payers[i].shown())
	}

	for round := range 4 {
		reachRandomMoment()
		i := random.IntN(len(n.Nodes))
		if victim := n.Nodes[i]; round%2 == 0 {
			victim.AppProcess().Kill()
			require.NotZero(n.t, victim.Process().Wait(), "the engine fails without its application")
			restartApp(i)
		} else {
			victim.Process().Kill()
		}
		n.Nodes[i].Start()
	}
	reachRandomMoment()
	n.Kill()
	for i := range n.Nodes {
		restartApp(i)
	}
	n.Start()
	n.waitMoreReceipts(payers...)
	stop()
	load.Wait()
	n.checkPayments(payers)
}

// checkPayments requires every node to have every receipt, and each payment to have moved its wei once.
func (n *evmNetwork) checkPayments(payers []*evmPayer) {
	n.checkOneState()
	for i, client := range n.clients {
		head, err := client.HeaderByNumber(n.t.Context(), nil)
		require.NoError(n.t, err)
		for _, payer := range payers {
			n.checkReceipts(i, payer.shown())
			paid, err := client.NonceAt(n.t.Context(), payer.account.Address, head.Number)
			require.NoError(n.t, err)
			require.Equal(n.t, paid, evmBalance(n.t, client, payer.payee, head.Number).Uint64())
		}
	}
}
