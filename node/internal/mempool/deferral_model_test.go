package mempool

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	mempl "github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/node/internal/network"
)

// stepped is a busy mempool without goroutines: the test takes the checker's steps.
type stepped struct {
	*fixture
	app *testApp
}

func newStepped(t *testing.T, size int) stepped {
	s := stepped{&fixture{t: t, net: &fakeNetwork{}}, &testApp{}}
	config := cfg.DefaultMempoolConfig()
	config.Size = size
	s.Mempool = New(Config{Mempool: config, App: connect(t, "local", s.app), InProcess: true, Network: s.net})
	handler{s.Mempool}.PeerUp("peer")
	s.deferral.busy = true
	return s
}

// step has up to most of the next chunk checked, runs meanwhile before the answers count, and reports whether there was a chunk.
func (s stepped) step(most int, meanwhile func()) bool {
	chunk, kind := s.nextChunk()
	if len(chunk) == 0 {
		return false
	}
	chunk = chunk[:min(most, len(chunk))]
	responses, err := s.ask(chunk, kind)
	require.NoError(s.t, err)
	meanwhile()
	s.finishChunk(chunk, kind, responses, 0)
	return true
}

func (s stepped) drain() {
	for steps := 0; s.step(maxChunk, func() {}); steps++ {
		require.Less(s.t, steps, 1000, "the checks do not end")
	}
}

func TestDeferralLosesNothingOfASequence(t *testing.T) {
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 0))
		s := newStepped(t, 16<<r.IntN(4))
		var heard, committed, unanswered int
		some := func() string { return fmt.Sprint("seq", committed+r.IntN(heard-committed)) }
		disturb := func() {
			switch kind := r.IntN(9); {
			case kind < 2 || heard == committed:
				count := 1 + r.IntN(6)
				s.net.handler.Receive(network.Message{
					Peer: "peer", Stranger: r.IntN(8) == 0,
					Body: encodeBatch(s.height, r.IntN(8) == 0, numbered("seq", heard+count)[heard:]...),
				})
				heard += count
			case kind == 2:
				s.net.handler.Receive(network.Message{Peer: "peer", Body: encodeBatch(s.height, true, some())})
			case kind == 3:
				s.lookup(some())
			case kind == 4:
				s.SetLeading(r.IntN(2) == 0)
			case kind == 5:
				s.resumeForBlock(setOf(some()))
			case kind == 6:
				if s.CheckTx(fmt.Append(nil, "bad", r.Uint64()), func(*abci.ResponseCheckTx) { unanswered-- }, mempl.TxInfo{}) == nil {
					unanswered++
				}
			}
		}
		for range 80 {
			switch kind := r.IntN(10); {
			case kind < 4:
				s.step(1+r.IntN(8), disturb)
			case kind == 4:
				next := min(heard, committed+r.IntN(4))
				s.app.commit(next)
				s.execute(s.height+1, numbered("seq", next)[committed:]...)
				committed = next
			default:
				disturb()
			}
			count, _ := s.store.occupied()
			require.LessOrEqual(t, count, s.config.Size, "seed %d", seed)
		}
		s.config.Size = heard + unanswered
		s.deferral.load = load{}
		s.weighLoad(time.Now())
		s.drain()
		var pool []string
		for _, tx := range s.ReapMaxTxs(-1) {
			pool = append(pool, string(tx))
		}
		require.Equal(t, strings.Join(numbered("seq", heard)[committed:], " "), strings.Join(pool, " "), "seed %d", seed)
		require.Zero(t, unanswered, "seed %d", seed)
	}
}

func TestAResumedCheckIsNotCountedTwiceTowardsABlock(t *testing.T) {
	s := newStepped(t, 100)
	all := numbered("seq", 16)
	s.hear(0, all...)
	s.drain()
	for _, tx := range all[:8] {
		s.lookup(tx)
	}
	s.SetLeading(true)
	goal := s.checker.checked + s.store.checking.count
	for more := true; more && s.checker.checked < goal; {
		more = s.step(1, func() {})
	}
	require.Equal(t, txsOf(all...), s.ReapMaxTxs(-1))
}

func TestFullBlocksStrandNothingThatAFailedProposalNamed(t *testing.T) {
	s := newStepped(t, 100)
	s.hear(0, "dropped")
	s.drain()
	s.lookup("dropped")
	s.SetLeading(true)
	s.hear(0, "a", "b")
	s.drain()
	txs, _ := s.Select(sizeInBlock(types.Tx("a")), -1, nil)
	require.Equal(t, txsOf("a"), txs)
	s.drain()
	require.Equal(t, txsOf("a", "b", "dropped"), s.ReapMaxTxs(-1))
}

func TestACulpritIsRemovedBeforeItsCheck(t *testing.T) {
	s := newStepped(t, 100)
	s.hear(0, "deferred", "resumed", "innocent")
	s.drain()
	require.NoError(t, s.RemoveTxByKey(types.Tx("deferred").Key()))
	s.SetLeading(true)
	require.NoError(t, s.RemoveTxByKey(types.Tx("resumed").Key()))
	s.drain()
	require.Equal(t, txsOf("innocent"), s.ReapMaxTxs(-1))
}
