package index

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

const patience = 2 * time.Minute

// memoryBlocks is the part of a block store that the index reads.
type memoryBlocks struct {
	sm.BlockStore
	base, height atomic.Int64
	blocks       sync.Map
}

func (m *memoryBlocks) Base() int64   { return m.base.Load() }
func (m *memoryBlocks) Height() int64 { return m.height.Load() }

func (m *memoryBlocks) LoadBlock(height int64) *types.Block {
	stored, _ := m.blocks.Load(height)
	block, _ := stored.(*types.Block)
	return block
}

type fixture struct {
	*Index
	t      *testing.T
	config Config
	blocks *memoryBlocks
}

func newFixture(t *testing.T, options sm.StoreOptions) *fixture {
	stateDB, bus := dbm.NewMemDB(), types.NewEventBus()
	require.NoError(t, bus.Start())
	f := &fixture{t: t, blocks: &memoryBlocks{}}
	f.config = Config{
		Node: cfg.DefaultConfig().SetRoot(t.TempDir()), Blocks: f.blocks, States: sm.NewStore(stateDB, options), StateDB: stateDB,
		Bus: bus, Logger: log.NewNopLogger(),
	}
	f.open()
	t.Cleanup(func() {
		require.NoError(t, f.Close())
		require.NoError(t, bus.Stop())
	})
	return f
}

func (f *fixture) open() {
	var err error
	f.Index, err = Open(f.config)
	require.NoError(f.t, err)
}

// crash loses whatever is queued.
func (f *fixture) crash() {
	require.NoError(f.t, f.Close())
	f.open()
}

func (f *fixture) run() {
	ended := make(chan error, 1)
	go func() { ended <- f.Run(f.t.Context()) }()
	f.t.Cleanup(func() { require.NoError(f.t, <-ended) })
}

// execute stores the next block as the driver does, and returns its event. The
// events' names and values look like the index's own syntax.
func (f *fixture) execute(txs ...string) types.EventDataNewBlock {
	height := f.blocks.Height() + 1
	events := []abci.Event{{Type: "block_events", Attributes: []abci.EventAttribute{{Key: "path", Value: "a/1/0", Index: true}}}}
	event := types.EventDataNewBlock{
		Block:               &types.Block{Header: types.Header{Height: height}},
		ResultFinalizeBlock: abci.ResponseFinalizeBlock{Events: events, AppHash: []byte{1}},
	}
	for _, tx := range txs {
		event.Block.Txs = append(event.Block.Txs, types.Tx(tx))
		event.ResultFinalizeBlock.TxResults = append(event.ResultFinalizeBlock.TxResults, &abci.ExecTxResult{Events: events})
	}
	f.blocks.blocks.Store(height, event.Block)
	f.blocks.height.Store(height)
	require.NoError(f.t, f.config.States.SaveFinalizeBlockResponse(height, &event.ResultFinalizeBlock))
	return event
}

// heightOf returns 0 for a transaction that is not indexed.
func (f *fixture) heightOf(tx string) int64 {
	result, err := f.Txs.Get(types.Tx(tx).Hash())
	require.NoError(f.t, err)
	return result.GetHeight()
}

func (f *fixture) keys() (count int) {
	keys, err := f.db.Iterator(nil, nil)
	require.NoError(f.t, err)
	defer keys.Close()
	for ; keys.Valid(); keys.Next() {
		count++
	}
	return count
}

func (f *fixture) search() (txs int, heights []int64) {
	q := query.MustCompile("block_events.path = 'a/1/0'")
	found, err := f.Txs.Search(f.t.Context(), q)
	require.NoError(f.t, err)
	require.NotContains(f.t, found, (*abci.TxResult)(nil))
	heights, err = f.Blocks.Search(f.t.Context(), q)
	require.NoError(f.t, err)
	return len(found), heights
}

const (
	txsPerBlock = 200
	// A transaction has a key for its hash, its height and its event; a block for its height and its event.
	keysPerBlock = 3*txsPerBlock + 2
)

func (f *fixture) fill(blocks int) {
	for block := range blocks {
		txs := make([]string, txsPerBlock)
		for i := range txs {
			txs[i] = fmt.Sprintf("%d-%d", block+1, i)
		}
		require.NoError(f.t, f.index(f.execute(txs...)))
	}
	require.Equal(f.t, blocks*keysPerBlock, f.keys())
}

func TestPruningFollowsTheBlockStore(t *testing.T) {
	f := newFixture(t, sm.StoreOptions{})
	f.fill(12)
	f.blocks.base.Store(10)
	f.run()
	require.Eventually(t, func() bool {
		swept, err := f.cursor(prunedKey)
		return err == nil && swept == 10
	}, patience, 10*time.Millisecond)
	require.Equal(t, 3*keysPerBlock, f.keys())
	f.blocks.base.Store(1) // nothing is hidden now
	txs, heights := f.search()
	require.Equal(t, 3*txsPerBlock, txs)
	require.Equal(t, []int64{10, 11, 12}, heights)
	require.Zero(t, f.heightOf("9-0"))
	require.EqualValues(t, 10, f.heightOf("10-0"))
}

func TestAnInterruptedSweepShowsNothingAndIsRedone(t *testing.T) {
	f := newFixture(t, sm.StoreOptions{})
	f.fill(12)
	f.blocks.base.Store(12)
	stopped, stop := context.WithCancel(t.Context())
	stop()
	require.NoError(t, f.sweep(stopped, 12))
	require.InDelta(t, 12*keysPerBlock-stepKeys/2, f.keys(), stepKeys/2, "one step deletes at most its own keys")
	require.Less(t, f.keys(), 12*keysPerBlock)
	f.crash()
	swept, err := f.cursor(prunedKey)
	require.NoError(t, err)
	require.Negative(t, swept)
	txs, heights := f.search()
	require.Equal(t, txsPerBlock, txs)
	require.Equal(t, []int64{12}, heights)
	require.NoError(t, f.sweep(t.Context(), 12))
	require.Equal(t, keysPerBlock, f.keys())
}

func TestATransactionRepeatedDuringASweepStays(t *testing.T) {
	f := newFixture(t, sm.StoreOptions{})
	require.NoError(t, f.index(f.execute("again", "once")))
	stale, _, err := f.scan(nil, 2)
	require.NoError(t, err)
	require.NoError(t, f.index(f.execute("again")))
	require.NoError(t, f.remove(stale, 2))
	require.EqualValues(t, 2, f.heightOf("again"))
	require.Zero(t, f.heightOf("once"))
}

func TestQueuedBlocksAreIndexedAfterACrash(t *testing.T) {
	f := newFixture(t, sm.StoreOptions{})
	for i := range queueLength {
		require.NoError(t, f.PublishEventNewBlock(f.execute(fmt.Sprint(i))))
	}
	f.crash()
	for i := range queueLength {
		require.EqualValues(t, i+1, f.heightOf(fmt.Sprint(i)))
	}
}

func TestTheLastBlockIsIndexedAfterACrashWithResultsDiscarded(t *testing.T) {
	f := newFixture(t, sm.StoreOptions{DiscardABCIResponses: true})
	f.execute("tx")
	f.crash()
	require.EqualValues(t, 1, f.heightOf("tx"))
}

func TestAnUnknownCursorIsRefused(t *testing.T) {
	f := newFixture(t, sm.StoreOptions{})
	require.NoError(t, f.config.StateDB.Set([]byte(indexedKey), []byte{cursorVersion + 1}))
	require.ErrorContains(t, f.recover(), "format version 2")
}

func TestATransactionIsIndexedBeforeItIsReported(t *testing.T) {
	f := newFixture(t, sm.StoreOptions{})
	events, err := f.config.Bus.Subscribe(t.Context(), "client", types.EventQueryTx)
	require.NoError(t, err)
	f.run()
	defer f.WantTxs()()
	for i := range 20 {
		require.NoError(t, f.PublishEventNewBlock(f.execute(fmt.Sprint(i))))
		<-events.Out()
		require.EqualValues(t, i+1, f.heightOf(fmt.Sprint(i)))
	}
}

func TestTransactionsArePublishedOnlyWhileWanted(t *testing.T) {
	f := newFixture(t, sm.StoreOptions{})
	events, err := f.config.Bus.Subscribe(t.Context(), "client", types.EventQueryTx, 4)
	require.NoError(t, err)
	for _, tx := range []string{"first", "second"} {
		f.events.publish(f.execute("unwanted"))
		release := f.WantTxs()
		f.events.publish(f.execute(tx))
		release()
		require.Equal(t, []string{fmt.Sprint(f.blocks.Height())}, (<-events.Out()).Events()[types.TxHeightKey])
	}
}

// endlessQuery is the heaviest query there can be: matching it lasts until the test ends.
type endlessQuery struct{ done <-chan struct{} }

func (q endlessQuery) Matches(map[string][]string) (bool, error) {
	<-q.done
	return false, nil
}

func (endlessQuery) String() string { return "endless" }

func TestReadersNeverHoldUpABlock(t *testing.T) {
	f := newFixture(t, sm.StoreOptions{})
	_, err := f.config.Bus.Subscribe(t.Context(), "never reads", types.EventQueryNewBlock)
	require.NoError(t, err)
	_, err = f.config.Bus.Subscribe(t.Context(), "heavy", endlessQuery{t.Context().Done()})
	require.NoError(t, err)
	search, err := f.db.Iterator(nil, nil) // what a search holds while it runs
	require.NoError(t, err)
	defer search.Close()
	f.run()

	const blocks = backlogBlocks + 2*queueLength
	var events []types.EventDataNewBlock
	for range blocks {
		events = append(events, f.execute())
	}
	go func() {
		for _, event := range events {
			_ = f.PublishEventNewBlock(event) // it never fails
		}
	}()
	require.Eventually(t, func() bool {
		indexed, err := f.cursor(indexedKey)
		return err == nil && indexed == blocks
	}, patience, 10*time.Millisecond)
}
