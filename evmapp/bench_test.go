//go:build unix

package evmapp

import (
	"math/big"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/consensus/beacon"
	"github.com/ethereum/go-ethereum/consensus/ethash"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethdb/pebble"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/stretchr/testify/require"
)

const benchTransfers = 1000

// stopwatch keeps the wall and CPU time of each block. CPU time is the whole
// process's, so it includes helper goroutines and ignores other processes.
type stopwatch struct{ wall, cpu []time.Duration }

func cpuTime(b *testing.B) time.Duration {
	b.Helper()
	var usage syscall.Rusage
	require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func (s *stopwatch) time(b *testing.B, work func()) {
	b.Helper()
	runtime.GC()
	cpu, start := cpuTime(b), time.Now()
	work()
	s.wall = append(s.wall, time.Since(start))
	// Charge what goes on in the background, such as indexing and the pool's reset.
	const quiet = 20 * time.Millisecond
	for last := time.Duration(0); cpuTime(b)-last > quiet/20; time.Sleep(quiet) {
		last = cpuTime(b)
	}
	s.cpu = append(s.cpu, cpuTime(b)-cpu)
}

func medianMs(times []time.Duration) float64 {
	return slices.Sorted(slices.Values(times))[len(times)/2].Seconds() * 1000
}

// openGeth returns go-ethereum's bare chain on disk, as geth configures it by default.
func openGeth(b *testing.B) *core.BlockChain {
	b.Helper()
	store, err := pebble.New(b.TempDir(), 128, 64, "", false)
	require.NoError(b, err)
	db, err := rawdb.Open(store, rawdb.OpenOptions{Ancient: b.TempDir()})
	require.NoError(b, err)
	genesis, _, err := buildGenesis(initRequest(b, testGenesis()))
	require.NoError(b, err)
	geth, err := core.NewBlockChain(db, genesis, beacon.New(ethash.NewFaker()), core.DefaultConfig().WithStateScheme(rawdb.PathScheme))
	require.NoError(b, err)
	b.Cleanup(func() {
		geth.Stop()
		require.NoError(b, db.Close())
	})
	return geth
}

func tokenTransfers(b *testing.B, token common.Address, round int) []*types.Transaction {
	b.Helper()
	txs := make([]*types.Transaction, benchTransfers)
	for i := range txs {
		serial := round*benchTransfers + i
		data := pack(b, tokenABI, "transfer", common.BigToAddress(big.NewInt(int64(1<<32+serial))), common.Big1)
		txs[i] = sign(dev[1+serial%5], &types.DynamicFeeTx{Nonce: uint64(serial / 5), To: &token, Gas: 60_000, Data: data, GasFeeCap: gwei(1000)})
	}
	return txs
}

// BenchmarkTokenBlock runs the same blocks of token transfers to new holders
// three ways, from bytes to disk: by go-ethereum's import, by FinalizeBlock and
// Commit alone, and by those after CheckTx, where no sender is left to recover.
func BenchmarkTokenBlock(b *testing.B) {
	open := func() *testNode {
		config := DefaultConfig(b.TempDir())
		config.RPCAddress = "127.0.0.1:0"
		return openNode(b, config).init(testGenesis())
	}
	cold, warm, geth := open(), open(), openGeth(b)
	var importing, executing, checking, executingChecked stopwatch
	run := func(txs ...*types.Transaction) {
		cold.now = cold.now.Add(time.Second)
		req := cold.request(txs...)
		executing.time(b, func() { cold.decide(req) })
		checking.time(b, func() {
			for _, tx := range req.Txs {
				response, err := warm.CheckTx(ctx, &abci.RequestCheckTx{Tx: tx})
				require.NoError(b, err)
				require.Zero(b, response.Code)
			}
		})
		executingChecked.time(b, func() { warm.decide(req) })

		head := cold.node.chain.BlockChain().GetBlockByHash(cold.head().Hash())
		require.Len(b, head.Transactions(), len(txs))
		require.Equal(b, types.ReceiptStatusSuccessful, cold.receipt(txs[len(txs)-1]).Status)
		encoded, err := rlp.EncodeToBytes(head)
		require.NoError(b, err)
		importing.time(b, func() {
			block := new(types.Block)
			require.NoError(b, rlp.DecodeBytes(encoded, block))
			_, err := geth.InsertChain(types.Blocks{block})
			require.NoError(b, err)
		})
	}

	creation := sign(dev[0], &types.DynamicFeeTx{Gas: 1_000_000, Data: tokenCreation(b)})
	run(creation)
	token := cold.receipt(creation).ContractAddress
	for i := 1; i <= 5; i++ {
		run(sign(dev[0], &types.DynamicFeeTx{Nonce: uint64(i), To: &token, Gas: 60_000, Data: pack(b, tokenABI, "transfer", dev[i].Address, Ether(1))}))
	}
	importing, executing, checking, executingChecked = stopwatch{}, stopwatch{}, stopwatch{}, stopwatch{}
	for round := 0; b.Loop(); round++ {
		run(tokenTransfers(b, token, round)...)
	}

	b.ReportMetric(0, "ns/op")
	for name, s := range map[string]stopwatch{"geth": importing, "evmapp": executing, "checktx": checking, "evmapp-checked": executingChecked} {
		b.ReportMetric(medianMs(s.cpu), name+"-cpu-ms")
		b.ReportMetric(medianMs(s.wall), name+"-wall-ms")
	}
	b.ReportMetric(medianMs(executing.cpu)/medianMs(importing.cpu), "cpu-ratio")
	b.ReportMetric(medianMs(executing.wall)/medianMs(importing.wall), "wall-ratio")
}
