package mempool

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	mempl "github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func overEachTransport(t *testing.T, test func(t *testing.T, transport string)) {
	for _, transport := range []string{"local", "socket", "grpc"} {
		t.Run(transport, func(t *testing.T) { test(t, transport) })
	}
}

func TestCheckCommitAndRecheck(t *testing.T) {
	overEachTransport(t, func(t *testing.T, transport string) {
		app := &testApp{}
		f := start(t, transport, app, nil)
		txs := numbered("seq", 600)
		f.admit(txs...)
		await(t, f.TxsAvailable())
		require.EqualValues(t, 7, await(t, f.submit("bad")).Code)
		require.Equal(t, txsOf(txs...), f.ReapMaxBytesMaxGas(-1, -1))

		// Rivals of seq100 and seq101 were committed, so the recheck evicts those two.
		f.Lock()
		app.commit(102)
		next := f.submit("seq600")
		f.update(1, txs[:100]...)
		f.Unlock()
		require.Zero(t, await(t, next).Code, "a new transaction is checked after the older ones")
		require.Equal(t, txsOf(append(txs[102:], "seq600")...), f.settled())
		require.EqualValues(t, 499*len("seq102"), f.SizeBytes())
		require.NotNil(t, f.lookup("seq100"), "a proposal may still name it")
	})
}

func TestLargeTransactionsAreCheckedOneAtATime(t *testing.T) {
	app := &testApp{}
	gate := newGate(t, app, func(*abci.RequestCheckTx) bool { return true })
	f := start(t, "local", app, nil)
	f.Lock()
	txs := numbered(strings.Repeat("x", chunkBytes), minChunk)
	for _, tx := range txs {
		require.NoError(t, f.offer(tx))
	}
	f.Unlock()
	await(t, gate.entered)
	f.mu.Lock()
	checking := f.store.checking.count
	f.mu.Unlock()
	gate.open()
	require.Equal(t, 1, checking)
	require.Len(t, f.settled(), len(txs))
}

func TestSequencesSurviveRapidCommits(t *testing.T) {
	overEachTransport(t, func(t *testing.T, transport string) {
		app := &testApp{}
		f := start(t, transport, app, nil)
		txs := numbered("seq", 400)
		for _, tx := range txs {
			require.NoError(t, f.offer(tx))
		}
		done := 0
		for height := int64(1); done < len(txs); height++ {
			eventually(t, "a transaction", func() bool { return f.HasPending(nil) })
			block, _ := f.Select(400, -1, nil)
			require.Equal(t, txsOf(txs[done:done+len(block)]...), block)
			f.Lock()
			app.commit(done + len(block))
			f.update(height, txs[done:done+len(block)]...)
			f.Unlock()
			done += len(block)
		}
	})
}

func TestBrokenApplicationFailsOnce(t *testing.T) {
	overEachTransport(t, func(t *testing.T, transport string) {
		failures := make(chan error, 2)
		f := start(t, transport, &testApp{}, func(c *Config) { c.Fail = func(err error) { failures <- err } })
		require.Equal(t, codespace, await(t, f.submit("crash")).Codespace)
		require.ErrorAs(t, await(t, failures), &mempl.ErrAppConnMempool{})
		require.ErrorAs(t, f.offer("later"), &mempl.ErrAppConnMempool{})
		f.Stop()
		require.Empty(t, failures)
	})
}

func TestPanickingApplicationFails(t *testing.T) {
	failures := make(chan error, 1)
	app := &testApp{hook: func(*abci.RequestCheckTx) { panic("out of range") }}
	f := start(t, "local", app, func(c *Config) { c.Fail = func(err error) { failures <- err } })
	require.NoError(t, f.offer("a"))
	require.ErrorContains(t, await(t, failures), "out of range")
}

func TestLimitsGiveCometBFTErrors(t *testing.T) {
	f := start(t, "local", &testApp{}, func(c *Config) {
		c.Mempool.Size, c.Mempool.MaxTxsBytes, c.Mempool.MaxTxBytes = 3, 12, 20
		c.PreCheck, c.PostCheck = mempl.PreCheckMaxBytes(15), mempl.PostCheckMaxGas(8)
	})
	require.Equal(t, mempl.ErrTxTooLarge{Max: 20, Actual: 21}, f.offer(strings.Repeat("x", 21)))
	require.True(t, mempl.IsPreCheckError(f.offer(strings.Repeat("x", 14))))
	response := await(t, f.submit("much gas!"))
	require.EqualValues(t, codeRefused, response.Code)
	require.Contains(t, response.Log, "greater than max gas")

	// Room is reserved while they wait, so nobody is accepted and then left out.
	f.Lock()
	first := f.submit("12345678")
	require.ErrorIs(t, f.offer("12345678"), mempl.ErrTxInCache)
	require.ErrorAs(t, f.offer("12345"), &mempl.ErrMempoolIsFull{})
	require.NoError(t, f.offer("a"))
	require.NoError(t, f.offer("b"))
	require.Equal(t, mempl.ErrMempoolIsFull{NumTxs: 3, MaxTxs: 3, TxsBytes: 10, MaxTxsBytes: 12}, f.offer("c"))
	f.Unlock()
	require.Zero(t, await(t, first).Code)
	require.Equal(t, txsOf("12345678", "a", "b"), f.settled())

	require.NoError(t, f.RemoveTxByKey(types.Tx("a").Key()))
	require.ErrorIs(t, f.RemoveTxByKey(types.Tx("a").Key()), mempl.ErrTxNotFound)
	require.Equal(t, txsOf("12345678"), f.ReapMaxTxs(1))
}

func TestCacheKeys(t *testing.T) {
	f := start(t, "local", &testApp{}, func(c *Config) { c.Mempool.CacheSize = 3 })
	f.execute(1, "a", "b", "fail", "c")
	require.ErrorIs(t, f.offer("b"), mempl.ErrTxInCache)
	f.admit("a", "fail")
	await(t, f.submit("bad"))
	await(t, f.submit("bad"))
	f.Flush()
	require.Zero(t, f.Size())
	f.admit("b")

	f = start(t, "local", &testApp{}, func(c *Config) { c.Mempool.KeepInvalidTxsInCache = true })
	f.execute(1, "fail")
	await(t, f.submit("bad"))
	require.ErrorIs(t, f.offer("fail"), mempl.ErrTxInCache)
	require.ErrorIs(t, f.offer("bad"), mempl.ErrTxInCache)
}

func TestRecheckCanBeTurnedOff(t *testing.T) {
	f := start(t, "local", &testApp{}, func(c *Config) { c.Mempool.Recheck = false })
	f.admit("seq0")
	f.execute(1)
	require.Equal(t, txsOf("seq0"), f.settled(), "a recheck would have refused it")
}

func TestSelect(t *testing.T) {
	f := start(t, "local", &testApp{}, nil)
	huge := strings.Repeat("h", 200)
	f.admit(huge, "aa", "bbb", "cccc", "d")
	pick := func(maxBytes, maxGas int64, inFlight ...string) types.Txs {
		txs, keys := f.Select(maxBytes, maxGas, setOf(inFlight...))
		require.ElementsMatch(t, keysOf(txs), keys)
		return txs
	}
	require.Equal(t, txsOf("aa", "bbb"), pick(14, -1))
	require.Equal(t, txsOf("aa", "bbb", "cccc"), pick(15, -1))
	require.Equal(t, txsOf("aa", "bbb"), pick(-1, 8))
	require.Equal(t, txsOf(huge, "bbb", "d"), pick(-1, -1, "aa", "cccc"))
	require.Empty(t, pick(0, -1))
	require.True(t, f.HasPending(setOf("aa", "bbb", "cccc", "d")))
	require.False(t, f.HasPending(setOf(huge, "aa", "bbb", "cccc", "d")))

	for _, size := range []int{0, 1, 127, 128, 16383, 16384, 1 << 21} {
		tx := make(types.Tx, size)
		require.Equal(t, types.ComputeProtoSizeForTxs(types.Txs{tx}), sizeInBlock(tx), size)
	}
}

func TestOnlyReapWaitsForRecheck(t *testing.T) {
	app := &testApp{}
	gate := newGate(t, app, isRecheck)
	f := start(t, "local", app, nil)
	f.admit("a", "seq0", "b")

	f.Lock()
	selected, reaped := make(chan types.Txs, 1), make(chan types.Txs, 1)
	go func() {
		txs, _ := f.Select(-1, -1, nil)
		selected <- txs
		reaped <- f.ReapMaxBytesMaxGas(-1, -1)
	}()
	require.True(t, f.HasPending(nil))
	require.NotNil(t, f.lookup("a"))
	f.update(1, "a")
	f.Unlock()

	await(t, gate.entered)
	require.Equal(t, txsOf("seq0", "b"), await(t, selected))
	gate.open()
	require.Equal(t, txsOf("b"), await(t, reaped))
}

func TestLockAbandonsRecheck(t *testing.T) {
	var rechecks atomic.Int32
	app := &testApp{}
	gate := newGate(t, app, func(r *abci.RequestCheckTx) bool { return isRecheck(r) && rechecks.Add(1) > 0 })
	f := start(t, "local", app, nil)
	f.admit(numbered("tx", 100)...)
	f.execute(1)
	await(t, gate.entered)
	go func() {
		assert.Eventually(t, func() bool { return f.lockers.Load() > 0 }, patience, time.Millisecond)
		gate.open()
	}()
	f.Lock()
	require.EqualValues(t, 1, rechecks.Load())
	f.update(2)
	f.Unlock()
	require.Len(t, f.settled(), 100)
	require.EqualValues(t, 101, rechecks.Load())
}

func TestStarvedTransactionsHoldUpOneCommit(t *testing.T) {
	app := &testApp{}
	gate := newGate(t, app, isRecheck)
	f := start(t, "local", app, nil)
	f.admit(numbered("stuck", 100)...)
	f.Lock()
	require.NoError(t, f.offer("new"))
	f.update(1)
	f.update(2)
	f.mu.Lock()
	require.NotZero(t, f.checker.starvedSince)
	f.checker.starvedSince = time.Now().Add(-2 * maxStarvation)
	f.mu.Unlock()
	f.Unlock()
	await(t, gate.entered)
	go gate.open()
	f.Lock()
	defer f.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	require.Nil(t, f.checker.recheck, "this recheck was not cut short")
}

func TestCommitOvertakesACheck(t *testing.T) {
	overEachTransport(t, func(t *testing.T, transport string) {
		app := &testApp{}
		gate := newGate(t, app, func(r *abci.RequestCheckTx) bool { return string(r.Tx) == "slow" })
		f := start(t, transport, app, nil)
		f.hear(0, "slow")
		await(t, gate.entered)
		f.hear(0, "queued")
		require.Equal(t, types.Tx("slow"), f.lookup("slow"))
		require.Equal(t, types.Tx("queued"), f.lookup("queued"))
		go gate.open()

		f.Lock()
		late := f.submit("late")
		f.update(1, "slow", "queued", "late")
		f.Unlock()
		require.Equal(t, mempl.ErrTxInCache.Error(), await(t, late).Log)
		require.Empty(t, f.settled())
	})
}

func TestStopAnswersWaitingClients(t *testing.T) {
	f := start(t, "local", &testApp{}, nil)
	f.Lock()
	answer := f.submit("a")
	f.Stop()
	f.Unlock()
	require.Equal(t, errStopped.Error(), await(t, answer).Log)
	require.ErrorIs(t, f.offer("b"), errStopped)
	f.execute(1)
}

func TestCollidingShortIDsStayApart(t *testing.T) {
	s := store{index: map[uint64]*entry{}}
	keys := []types.TxKey{{31: 1}, {31: 2}, {31: 3}}
	for _, key := range keys {
		s.insert(key, nil)
	}
	for _, i := range []int{1, 2, 0} {
		require.Equal(t, keys[i], s.find(keys[i]).key)
		s.unindex(s.find(keys[i]))
		require.Nil(t, s.find(keys[i]))
	}
	require.Empty(t, s.index)
}

// BenchmarkLifeOfATransaction receives, checks, selects and commits 180-byte transactions.
func BenchmarkLifeOfATransaction(b *testing.B) {
	const blockTxs, batchTxs = 4000, 80
	for _, transport := range []string{"local", "socket"} {
		b.Run(transport, func(b *testing.B) {
			f := start(b, transport, &testApp{}, nil)
			texts, height := make([]string, batchTxs), int64(0)
			for b.Loop() {
				for first := 0; first < blockTxs; first += batchTxs {
					for i := range texts {
						texts[i] = fmt.Sprintf("%90d%90d", height, first+i)
					}
					f.hear(height, texts...)
				}
				for f.Size() < blockTxs {
					<-f.TxsAvailable()
				}
				txs, _ := f.Select(-1, -1, nil)
				height++
				f.Lock()
				require.NoError(b, f.Update(height, txs, nil, nil, nil))
				f.Unlock()
			}
			b.ReportMetric(float64(height*blockTxs)/b.Elapsed().Seconds(), "txs/s")
		})
	}
}
