package mempool

import (
	"strings"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/node/internal/network"
)

// inGroup has gatherers "A" and "B" take turns. Its gossip moves only when the test calls step.
func inGroup(t *testing.T, changes ...func(*Config)) *group {
	f := &fixture{t: t, net: &fakeNetwork{gatherers: "AB"}}
	config := Config{Mempool: cfg.DefaultMempoolConfig(), App: connect(t, "local", &testApp{}), Network: f.net}
	for _, change := range changes {
		change(&config)
	}
	f.Mempool = New(config)
	handler{f.Mempool}.PeerUp("peer")
	f.workers.Go(f.checkLoop)
	t.Cleanup(f.Stop)
	return &group{f, time.Now().Add(time.Hour)}
}

type group struct {
	*fixture
	now time.Time
}

func (g *group) step(d time.Duration, texts ...string) {
	g.admit(texts...)
	g.now = g.now.Add(d)
	g.sendDue(g.now)
}

func (g *group) requireSent(to string, texts ...string) {
	g.t.Helper()
	require.Equal(g.t, txsOf(texts...), g.net.txsTo(to))
}

func TestLoneTransactionsKeepToAGathererUntilItHasBroadcastThem(t *testing.T) {
	g := inGroup(t)
	g.step(0, "a")
	require.True(t, g.net.sent[0].handOver)
	for height := range int64(heightsPerTurn) {
		g.execute(height + 1)
	}
	g.step(maxSpacing, "b")
	g.hear(heightsPerTurn, "a", "b")
	g.step(2*echoTime, "c")
	g.requireSent("A", "a", "b")
	g.requireSent("B", "c")
	g.requireSent("all")
}

func TestSilentGathererIsPassedOver(t *testing.T) {
	g := inGroup(t)
	g.step(0, "a", "heard", "committed")
	g.hear(0, "heard")
	g.execute(1, "committed")
	g.step(echoTime)
	g.requireSent("all")
	g.step(time.Millisecond)
	g.step(shunTime/2, "b")
	g.requireSent("all", "a", "b")
	g.step(shunTime, "c")
	g.requireSent("A", "a", "heard", "committed", "c")
}

func TestNoBroadcastOvertakesWhatIsLent(t *testing.T) {
	long := strings.Repeat("x", maxLentBytes)
	for name, test := range map[string]struct {
		act  func(*group)
		want []string
	}{
		"too much to lend": {func(g *group) { g.step(0, long) }, []string{"a", long}},
		"a proposal":       {func(g *group) { g.admit("b"); g.Select(-1, -1, nil) }, []string{"a", "b"}},
		"a busy chain": {func(g *group) {
			g.hear(0, strings.Repeat("y", lightPoolBytes))
			g.settled()
			g.step(0, "b")
		}, []string{"a", "b"}},
		"handed over by another": {func(g *group) {
			g.net.handler.Receive(network.Message{Peer: "peer", Body: encodeBatch(0, true, "b")})
			g.settled()
			g.step(0)
		}, []string{"a", "b"}},
	} {
		t.Run(name, func(t *testing.T) {
			g := inGroup(t)
			g.step(0, "a")
			test.act(g)
			g.requireSent("A", "a")
			g.requireSent("all", test.want...)
			require.Zero(t, g.gossip.outboxBytes)
		})
	}
}

func TestGathererCannotOutstayItsTurn(t *testing.T) {
	g := inGroup(t)
	g.step(0, "a")
	for height := range int64(heightsPerTurn) {
		g.execute(height + 1)
	}
	// It is never overdue, and never without one.
	const lag = echoTime * 2 / 3
	g.step(lag, "b")
	g.hear(heightsPerTurn, "a")
	g.step(lag, "c")
	g.hear(heightsPerTurn, "b")
	g.step(lag, "d")
	g.requireSent("A", "a", "b")
	g.requireSent("all", "b", "c")
	g.requireSent("B", "d")
}

func TestNothingIsLentWhereARefusalIsForGood(t *testing.T) {
	keep := func(c *Config) { c.Mempool.KeepInvalidTxsInCache = true }
	receiver := start(t, "local", &testApp{}, keep)
	receiver.hear(0, "seq1") // as a gatherer may, ahead of the one before it
	receiver.settled()
	receiver.hear(0, "seq0", "seq1")
	require.Equal(t, txsOf("seq0"), receiver.settled(), "sending it again does not help")

	g := inGroup(t, keep)
	g.step(0, "seq0", "seq1")
	g.requireSent("A")
	g.requireSent("all", "seq0", "seq1")
}

func TestWhatAProposalRecallsIsNotLeftInTheOutbox(t *testing.T) {
	g := inGroup(t)
	g.step(0, "a")
	await(t, g.outgoing)
	g.net.with(func() { g.net.backlog = maxBacklog })
	g.Select(-1, -1, nil)
	g.requireSent("all")
	require.Len(t, g.outgoing, 1, "the loop is woken to try again")
}
