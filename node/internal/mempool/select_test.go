package mempool

import (
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

// backlogged returns a mempool that holds "a" and "b", with many checks held up behind a gate.
func backlogged(t *testing.T, timeout time.Duration) (*fixture, *gate, []string) {
	app := &testApp{}
	g := newGate(t, app, func(r *abci.RequestCheckTx) bool { return len(r.Tx) > 1 })
	f := start(t, "local", app, func(c *Config) { c.RoundTimeout = timeout })
	t.Cleanup(g.open)
	f.admit("a", "b")
	backlog := numbered("later", 100)
	f.hear(0, backlog...)
	await(t, g.entered)
	return f, g, backlog
}

func TestABlockWithRoomWaitsForTheBacklog(t *testing.T) {
	f, g, backlog := backlogged(t, time.Hour)
	f.mu.Lock() // the gate opens only once the selection waits, which releases this
	defer f.mu.Unlock()
	go func() {
		f.Size()
		g.open()
	}()
	txs, _ := f.selectLocked(-1, -1, nil)
	require.Len(t, txs, 2+len(backlog))
}

func TestAFullBlockDoesNotWait(t *testing.T) {
	f, _, _ := backlogged(t, time.Hour)
	txs, _ := f.Select(sizeInBlock(types.Tx("a")), -1, nil)
	require.Equal(t, txsOf("a"), txs)
}

func TestAHungApplicationHoldsABlockOnlyForTheFillTime(t *testing.T) {
	f, _, _ := backlogged(t, time.Millisecond)
	txs, _ := f.Select(-1, -1, nil)
	require.Equal(t, txsOf("a", "b"), txs)
}
