package mempool

import (
	"sync"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/node/internal/network"
)

// busyFixture is a mempool whose application stays busy until calm is called.
type busyFixture struct {
	*fixture
	askedMu sync.Mutex
	asked   []string
}

func startBusy(t *testing.T, change func(*Config)) *busyFixture {
	f := &busyFixture{}
	app := &testApp{hook: func(r *abci.RequestCheckTx) {
		f.askedMu.Lock()
		defer f.askedMu.Unlock()
		f.asked = append(f.asked, string(r.Tx))
	}}
	f.fixture = start(t, "local", app, func(c *Config) {
		c.RoundTimeout, c.Mempool.Recheck = time.Hour, false
		if change != nil {
			change(c)
		}
	})
	const outlastsTheTest = 1e100
	f.setLoad(load{checking: outlastsTheTest, checks: outlastsTheTest})
	return f
}

func (f *busyFixture) setLoad(l load) {
	f.mu.Lock()
	f.deferral.load = l
	f.mu.Unlock()
	f.weighLoad(time.Now())
}

func (f *busyFixture) calm() { f.setLoad(load{}) }

// checked returns what the application was asked, once nothing is left to check.
func (f *busyFixture) checked() []string {
	f.settled()
	f.askedMu.Lock()
	defer f.askedMu.Unlock()
	return f.asked
}

func TestLoadIsHeavyOnlyIfTheChecksAreWorthSparing(t *testing.T) {
	for name, c := range map[string]struct {
		load  load
		heavy bool
	}{
		"idle":                        {load{elapsed: 1}, false},
		"time to spare":               {load{elapsed: 1, executing: 0.2, checking: 0.2, checks: 100}, false},
		"busy with cheap checks":      {load{elapsed: 1, executing: 0.9, checking: 0.01, checks: 100}, false},
		"busy":                        {load{elapsed: 1, executing: 0.4, checking: 0.2, checks: 100}, true},
		"busy but for what is spared": {load{elapsed: 1, executing: 0.4, checking: 0.02, checks: 10, spared: 90}, true},
	} {
		require.Equal(t, c.heavy, c.load.heavy(), name)
	}
}

func TestABusyApplicationIsSparedWhatOthersCommit(t *testing.T) {
	f := startBusy(t, nil)
	f.hear(0, "a", "b")
	f.admit("own")
	require.Equal(t, []string{"own"}, f.checked())
	require.Equal(t, types.Tx("a"), f.lookup("a"), "a proposal can still name it")
	require.True(t, f.HasPending(setOf("own")))
	require.False(t, f.HasPending(setOf("own", "a", "b")))

	f.execute(1, "a")
	f.calm()
	require.Equal(t, []string{"own", "b"}, f.checked())
	require.Equal(t, txsOf("own", "b"), f.settled())
}

func TestAComingLeaderChecksWhatNoProposalNames(t *testing.T) {
	f := startBusy(t, nil)
	f.hear(0, "a", "named", "b")
	require.Empty(t, f.checked())
	f.lookup("named")
	f.SetLeading(true)
	f.hear(0, "c")
	require.Equal(t, []string{"a", "b", "c"}, f.checked())
}

func TestABlockTakesWhatAFailedProposalNamed(t *testing.T) {
	f := startBusy(t, nil)
	f.hear(0, "flying", "dropped", "bad")
	f.settled()
	f.lookup("flying")
	f.lookup("dropped")
	txs, _ := f.Select(-1, -1, setOf("flying"))
	require.Equal(t, txsOf("dropped"), txs)
}

func TestDeferredChecksRefuseNoSuccessor(t *testing.T) {
	t.Run("from a client", func(t *testing.T) {
		f := startBusy(t, nil)
		f.hear(0, "seq0", "seq1")
		require.Empty(t, f.checked())
		f.admit("seq2", "seq3")
		require.Equal(t, txsOf(numbered("seq", 4)...), f.settled())
	})
	t.Run("for a block", func(t *testing.T) {
		f := startBusy(t, nil)
		all := numbered("seq", 40)
		f.hear(0, all...)
		require.Empty(t, f.checked())
		txs, _ := f.Select(-1, -1, setOf(all[:20]...))
		require.Equal(t, txsOf(all[20:]...), txs)
	})
}

func TestARefusalIsRetriedOnce(t *testing.T) {
	f := startBusy(t, nil)
	f.hear(0, "a")
	require.Empty(t, f.checked())
	require.EqualValues(t, 7, await(t, f.submit("bad")).Code)
	require.Equal(t, []string{"bad", "a", "bad"}, f.checked())
}

func TestWhatMustSpreadOrMayBeJunkIsNotDeferred(t *testing.T) {
	f := startBusy(t, func(c *Config) { c.Mempool.Size = 8 })
	f.hear(0, "a", "b", "c", "d", "over half")
	require.Equal(t, []string{"over half"}, f.checked())
	f.execute(1, "c", "d", "over half")

	f.net.handler.Receive(network.Message{Peer: "peer", Body: encodeBatch(1, true, "a", "handed")})
	f.settled()
	f.net.handler.Receive(network.Message{Peer: "peer", Stranger: true, Body: encodeBatch(1, false, "strange")})
	require.Equal(t, txsOf("a", "handed", "strange"), f.settled())
	eventually(t, "the broadcast", func() bool { return len(f.net.txsTo("all")) == 2 })
}

func TestABlockWaitsForItsNodesChecksOnlyIfItLeads(t *testing.T) {
	f := startBusy(t, nil)
	all := numbered("tx", 1000)
	f.hear(0, all...)
	f.AwaitLeadersChecks()
	require.Empty(t, f.checked())
	f.SetLeading(true)
	f.AwaitLeadersChecks()
	require.Equal(t, len(all), f.Size())
}
