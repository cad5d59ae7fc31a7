package load

import (
	"bytes"
	"compress/flate"
	"context"
	"encoding/json"
	"errors"
	"math/big"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cometbft/cometbft/abci/example/kvstore"
	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/types"
	evm "github.com/ethereum/go-ethereum/core/vm/runtime"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

func TestKVStoreTxsAreValidAndIncompressible(t *testing.T) {
	app := kvstore.NewInMemoryApplication()
	var all, packed bytes.Buffer
	for i := range 2000 {
		number := i * 7919
		tx := KVStore{}.Tx(number)
		require.Len(t, tx, plan.TxBytes)
		response, err := app.CheckTx(t.Context(), &abci.RequestCheckTx{Tx: tx})
		require.NoError(t, err)
		require.Zero(t, response.Code)
		back, _ := KVStore{}.Number(tx)
		require.Equal(t, number, back)
		all.Write(tx)
	}
	packer, err := flate.NewWriter(&packed, flate.BestCompression)
	require.NoError(t, err)
	_, err = packer.Write(all.Bytes())
	require.NoError(t, errors.Join(err, packer.Close()))
	require.Greater(t, packed.Len(), all.Len()*95/100)
}

// evmapp gives a reverted transfer code 0, so the benchmark relies on this test.
func TestTransferMovesTokens(t *testing.T) {
	transfers, err := NewTransfers()
	require.NoError(t, err)
	doc := &cmttypes.GenesisDoc{Validators: []cmttypes.GenesisValidator{{PubKey: ed25519.GenPrivKey().PubKey()}}}
	require.NoError(t, transfers.Prepare(doc, 4000))
	var genesis evmapp.Genesis
	require.NoError(t, json.Unmarshal(doc.AppState, &genesis))
	db, err := state.New(types.EmptyRootHash, state.NewDatabaseForTesting())
	require.NoError(t, err)
	db.SetCode(tokenAddress, genesis.Alloc[tokenAddress].Code, 0)
	for key, value := range genesis.Alloc[tokenAddress].Storage {
		db.SetState(tokenAddress, key, value)
	}

	const number = holders + 5
	var tx types.Transaction
	require.NoError(t, tx.UnmarshalBinary(transfers.Tx(number)))
	from, err := types.Sender(transfers.signer, &tx)
	require.NoError(t, err)
	require.Equal(t, uint64(1), tx.Nonce())
	const intrinsicGas = 23_000
	_, _, err = evm.Call(*tx.To(), tx.Data(), &evm.Config{State: db, Origin: from, GasLimit: tx.Gas() - intrinsicGas})
	require.NoError(t, err)
	spent := new(big.Int).Sub(power(tokenBits), db.GetState(tokenAddress, balanceKey(from)).Big())
	require.Equal(t, int64(number+1), spent.Int64())

	back, _ := transfers.Number(transfers.Tx(number))
	require.Equal(t, number, back)
	onDemand := transfers.Tx(4)
	transfers.Presign(t.Context(), 3)
	transfers.Presign(t.Context(), 6)
	require.Equal(t, onDemand, transfers.signed[4])
}

type fallible struct{ KVStore }

func (fallible) CanFail() bool { return true }

func TestTallyCountsEachTxOnce(t *testing.T) {
	start := time.Unix(0, 0)
	tally := NewTally(fallible{}, func(number int) (time.Time, bool) { return start, number < 10 })
	add := func(second int64, timed bool, codes []uint32, numbers ...int) error {
		block := Block{At: time.Unix(second, 0), Timed: timed, Codes: codes}
		for _, number := range numbers {
			block.Txs = append(block.Txs, KVStore{}.Tx(number))
		}
		return tally.Add(block)
	}
	require.NoError(t, add(1, false, []uint32{0}, 0))
	require.NoError(t, add(2, true, []uint32{0, 0, 0, 3}, 0, 1, 1, 2))
	require.NoError(t, add(3, true, []uint32{0}, 2))
	require.Equal(t, 2, tally.Txs)
	require.Equal(t, 2*plan.TxBytes, tally.TxBytes)
	require.Equal(t, 3, tally.Wasted)
	require.Equal(t, []float64{2000, 3000}, tally.LatenciesMs)

	require.ErrorContains(t, add(4, true, []uint32{0}, 10), "never sent")
	require.ErrorContains(t, add(4, true, nil, 3), "0 results")
}

// fakeNode takes transactions while it has room.
type fakeNode struct {
	mu      sync.Mutex
	room    int
	numbers []int
	err     error
}

func (n *fakeNode) Submit(_ context.Context, txs [][]byte) ([][]byte, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(txs) > 0 && len(n.numbers) < n.room {
		number, _ := KVStore{}.Number(txs[0])
		n.numbers, txs = append(n.numbers, number), txs[1:]
	}
	return txs, n.err
}

func TestGeneratorKeepsItsWindowAndRetries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		roomy, full := &fakeNode{room: 100}, &fakeNode{room: 1}
		g := NewGenerator(KVStore{}, []Submitter{roomy, full}, 5)
		ctx, stop := context.WithCancel(t.Context())
		done := make(chan error)
		go func() { done <- g.Run(ctx) }()
		synctest.Wait()
		require.Equal(t, []int{0, 2, 4}, roomy.numbers)
		require.Equal(t, []int{1}, full.numbers)

		full.room = 100
		time.Sleep(time.Second)
		g.Committed(2)
		synctest.Wait()
		require.Equal(t, []int{0, 2, 4, 6}, roomy.numbers)
		require.Equal(t, []int{1, 3, 5}, full.numbers)
		require.Equal(t, []int{7, 1}, []int{g.Accepted(), g.Refused()})

		stop()
		require.ErrorIs(t, <-done, context.Canceled)
		retried, _ := g.SentAt(3)
		later, _ := g.SentAt(5)
		require.Equal(t, time.Second, later.Sub(retried), "latency runs from the first attempt")
		_, sent := g.SentAt(7)
		require.False(t, sent)
	})
}

func TestGeneratorStopsAtTheEndOfASignedList(t *testing.T) {
	g := NewGenerator(&Sends{signed: [][]byte{{1}, {2}}}, []Submitter{&fakeNode{room: 9}}, 3)
	require.ErrorContains(t, g.Run(t.Context()), "transaction 2 is due")
}

func TestGeneratorGivesUpOnAnUnreachableNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broken := errors.New("connection refused")
		g := NewGenerator(KVStore{}, []Submitter{&fakeNode{room: 9}, &fakeNode{err: broken}}, 4)
		require.ErrorIs(t, g.Run(t.Context()), broken)
	})
}
