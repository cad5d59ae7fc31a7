package mempool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	"github.com/cometbft/cometbft/abci/server"
	abci "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	mempl "github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

const patience = 2 * time.Minute

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, patience, time.Millisecond, what)
}

// testApp refuses transactions that start with "bad" and fails on "crash". It
// takes "seq<n>" only in order, and resets its count at a commit as the Cosmos SDK does.
type testApp struct {
	abci.BaseApplication
	// hook, if set, runs at the start of each check.
	hook func(*abci.RequestCheckTx)

	mu   sync.Mutex
	next int
}

func (a *testApp) CheckTx(_ context.Context, request *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	if a.hook != nil {
		a.hook(request)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	switch tx := string(request.Tx); {
	case tx == "crash":
		return nil, errors.New("the application crashed")
	case strings.HasPrefix(tx, "bad"):
		return &abci.ResponseCheckTx{Code: 7}, nil
	case tx == fmt.Sprint("seq", a.next):
		a.next++
	case strings.HasPrefix(tx, "seq"):
		return &abci.ResponseCheckTx{Code: 32}, nil
	}
	return &abci.ResponseCheckTx{GasWanted: int64(len(request.Tx))}, nil
}

func (a *testApp) commit(next int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.next = next
}

// gate holds up the checks that match, until it is opened.
type gate struct {
	entered, opened chan struct{}
	open            func()
}

func newGate(t testing.TB, app *testApp, match func(*abci.RequestCheckTx) bool) *gate {
	g := &gate{entered: make(chan struct{}, 1), opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	t.Cleanup(g.open)
	app.hook = func(request *abci.RequestCheckTx) {
		if match(request) {
			signal(g.entered)
			<-g.opened
		}
	}
	return g
}

func isRecheck(request *abci.RequestCheckTx) bool { return request.Type == abci.CheckTxType_Recheck }

func connect(t testing.TB, transport string, app abci.Application) proxy.AppConnMempool {
	client := abcicli.NewLocalClient(nil, app)
	if transport != "local" {
		dir, err := os.MkdirTemp("", "abci")
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
		address := "unix://" + filepath.Join(dir, "app")
		listener, err := server.NewServer(address, transport, app)
		require.NoError(t, err)
		require.NoError(t, listener.Start())
		t.Cleanup(func() { require.NoError(t, listener.Stop()) })
		if transport == "grpc" {
			address = "passthrough:///" + address
		}
		client, err = abcicli.NewClient(address, transport, true)
		require.NoError(t, err)
	}
	require.NoError(t, client.Start())
	t.Cleanup(func() { _ = client.Stop() }) // A client that broke has stopped itself.
	return proxy.NewAppConnMempool(client, proxy.NopMetrics())
}

// sent is a batch that the mempool gave to the network.
type sent struct {
	batch
	// to is "all", a peer's id or the first byte of a validator's address.
	to string
}

// fakeNetwork records what is sent and lets a test set the backlog.
type fakeNetwork struct {
	handler network.Handler

	mu         sync.Mutex
	fullNode   bool
	validators []network.Address
	// gatherers take turns. The committee is small if there are none.
	gatherers string
	backlog   int
	sent      []sent
	dropped   []p2p.ID
}

func (f *fakeNetwork) with(do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	do()
}

func (f *fakeNetwork) record(to string, body []byte) {
	b, err := decodeBatch(body)
	if err != nil {
		panic(err)
	}
	f.with(func() { f.sent = append(f.sent, sent{b, to}) })
}

// txsTo returns the transactions sent to a destination, in order.
func (f *fakeNetwork) txsTo(to string) (txs types.Txs) {
	f.with(func() {
		for _, s := range f.sent {
			if s.to == to {
				txs = append(txs, s.txs...)
			}
		}
	})
	return txs
}

func (f *fakeNetwork) Handle(_ network.Channel, h network.Handler) { f.handler = h }
func (f *fakeNetwork) Broadcast(_ network.Channel, body []byte)    { f.record("all", body) }

func (f *fakeNetwork) Send(to network.Address, _ network.Channel, body []byte) {
	f.record(string(to[:1]), body)
}

func (f *fakeNetwork) SendPeer(id p2p.ID, _ network.Channel, body []byte) bool {
	f.record(string(id), body)
	return true
}

func (f *fakeNetwork) Drop(id p2p.ID, _ error) { f.with(func() { f.dropped = append(f.dropped, id) }) }

func (f *fakeNetwork) IsValidator() (is bool) {
	f.with(func() { is = !f.fullNode })
	return is
}

func (f *fakeNetwork) Gatherer(turn uint64) (gatherer network.Address, ok bool) {
	f.with(func() {
		if ok = f.gatherers != ""; ok {
			gatherer[0] = f.gatherers[turn%uint64(len(f.gatherers))]
		}
	})
	return gatherer, ok
}

func (f *fakeNetwork) Reachable(a network.Address) bool {
	return slices.Contains(f.NearestValidators(), a)
}

func (f *fakeNetwork) NearestValidators() (validators []network.Address) {
	f.with(func() { validators = slices.Clone(f.validators) })
	return validators
}

func (f *fakeNetwork) Backlog(network.Channel) (bytes int) {
	f.with(func() { bytes = f.backlog })
	return bytes
}

func (f *fakeNetwork) BacklogTo(_ network.Address, ch network.Channel) int { return f.Backlog(ch) }
func (f *fakeNetwork) PeerBacklog(_ p2p.ID, ch network.Channel) int        { return f.Backlog(ch) }

// fixture is a running mempool with one peer, named "peer".
type fixture struct {
	*Mempool
	t   testing.TB
	net *fakeNetwork
}

func start(t testing.TB, transport string, app abci.Application, change func(*Config)) *fixture {
	f := &fixture{t: t, net: &fakeNetwork{}}
	config := Config{Mempool: cfg.DefaultMempoolConfig(), App: connect(t, transport, app), InProcess: transport == "local", Network: f.net}
	config.Mempool.RecheckTimeout = patience
	if change != nil {
		change(&config)
	}
	f.Mempool = New(config)
	handler{f.Mempool}.PeerUp("peer")
	f.Start()
	t.Cleanup(f.Stop)
	return f
}

func txsOf(texts ...string) types.Txs {
	var txs types.Txs
	for _, text := range texts {
		txs = append(txs, types.Tx(text))
	}
	return txs
}

func numbered(prefix string, count int) []string {
	texts := make([]string, count)
	for i := range texts {
		texts[i] = fmt.Sprint(prefix, i)
	}
	return texts
}

func setOf(texts ...string) map[types.TxKey]struct{} {
	set := map[types.TxKey]struct{}{}
	for _, key := range keysOf(txsOf(texts...)) {
		set[key] = struct{}{}
	}
	return set
}

func (f *fixture) offer(text string) error { return f.CheckTx(types.Tx(text), nil, mempl.TxInfo{}) }

func (f *fixture) submit(text string) <-chan *abci.ResponseCheckTx {
	f.t.Helper()
	answer := make(chan *abci.ResponseCheckTx, 1)
	require.NoError(f.t, f.CheckTx(types.Tx(text), func(r *abci.ResponseCheckTx) { answer <- r }, mempl.TxInfo{}))
	return answer
}

func await[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case value := <-c:
		return value
	case <-time.After(patience):
		require.FailNow(t, "nothing arrived")
		panic("unreachable")
	}
}

func (f *fixture) admit(texts ...string) {
	f.t.Helper()
	var answers []<-chan *abci.ResponseCheckTx
	for _, text := range texts {
		answers = append(answers, f.submit(text))
	}
	for i, answer := range answers {
		require.Zero(f.t, await(f.t, answer).Code, texts[i])
	}
}

// execute does what the block executor does. Transactions that start with "fail" fail.
func (f *fixture) execute(height int64, texts ...string) {
	f.Lock()
	defer f.Unlock()
	f.update(height, texts...)
}

func (f *fixture) update(height int64, texts ...string) {
	require.NoError(f.t, f.FlushAppConn())
	results := make([]*abci.ExecTxResult, len(texts))
	for i, text := range texts {
		results[i] = &abci.ExecTxResult{}
		if strings.HasPrefix(text, "fail") {
			results[i].Code = 1
		}
	}
	require.NoError(f.t, f.Update(height, txsOf(texts...), results, nil, nil))
}

func encodeBatch(height int64, handOver bool, texts ...string) []byte {
	var b batchBuilder
	for _, tx := range txsOf(texts...) {
		b.add(tx)
	}
	return b.encode(height, handOver)
}

func (f *fixture) hear(height int64, texts ...string) {
	f.net.handler.Receive(network.Message{Peer: "peer", Body: encodeBatch(height, false, texts...)})
}

// settled returns the pool once nothing is left to check.
func (f *fixture) settled() types.Txs {
	f.t.Helper()
	eventually(f.t, "the checks to end", func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.checker.recheck == nil && !f.hasWaiting()
	})
	if f.Size() == 0 {
		return nil
	}
	return f.ReapMaxTxs(-1)
}

func (f *fixture) lookup(text string) types.Tx {
	txs, _ := f.Follow(&pb.Run{First: shortID(types.Tx(text).Key())})
	for _, tx := range txs {
		return tx
	}
	return nil
}
