package testnet

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

// A load that is not stopped ends at the first of these bounds.
const (
	maxLoadTxs  = 100_000
	maxLoadTime = 10 * time.Minute
)

// LoadSpec describes a stream of kvstore transactions.
type LoadSpec struct {
	// Nodes receive the transactions in turn. The default is every node, running or not.
	Nodes []*Node
	// Clients is the number of transactions in flight. The default is 8.
	Clients int
	// TxBytes pads each transaction to this size.
	TxBytes int
}

// Committed is a transaction that a node reported committed.
type Committed struct {
	Tx     types.Tx
	Height int64
}

// Load sends distinct key=value transactions with broadcast_tx_commit, each of
// them once. One that fails may or may not reach the chain.
type Load struct {
	tb     testing.TB
	spec   LoadSpec
	prefix string
	sent   atomic.Int64
	cancel context.CancelFunc
	ended  chan struct{}

	mutex     sync.Mutex
	committed []Committed
	lastError error
}

// StartLoad starts sending transactions in the background.
func (n *Network) StartLoad(spec LoadSpec) *Load {
	n.tb.Helper()
	if len(spec.Nodes) == 0 {
		spec.Nodes = n.Nodes
	}
	ctx, cancel := context.WithTimeout(n.tb.Context(), maxLoadTime)
	load := &Load{tb: n.tb, spec: spec, prefix: rand.Text()[:8], cancel: cancel, ended: make(chan struct{})}

	var senders sync.WaitGroup
	for range cmp.Or(spec.Clients, 8) {
		// A node keys its subscriptions by connection, so each sender has its own.
		clients := make([]*rpchttp.HTTP, len(spec.Nodes))
		for i, node := range spec.Nodes {
			var err error
			clients[i], err = rpchttp.New(node.RPCURL(), "/websocket")
			require.NoError(n.tb, err)
		}
		senders.Go(func() { load.send(ctx, clients) })
	}
	go func() {
		senders.Wait()
		close(load.ended)
	}()
	n.tb.Cleanup(func() { load.Stop() })
	return load
}

func (l *Load) send(ctx context.Context, clients []*rpchttp.HTTP) {
	for ctx.Err() == nil {
		number := int(l.sent.Add(1))
		if number > maxLoadTxs {
			return
		}
		tx := fmt.Sprintf("%s-%d=%d", l.prefix, number, number)
		tx += strings.Repeat(".", max(l.spec.TxBytes-len(tx), 0))
		committed, err := commit(ctx, 2*callTimeout, clients[number%len(clients)], types.Tx(tx))

		l.mutex.Lock()
		if err == nil {
			l.committed = append(l.committed, committed)
		} else {
			l.lastError = err
		}
		l.mutex.Unlock()

		if err != nil {
			// A dead node refuses at once, which would use up maxLoadTxs in moments.
			select {
			case <-ctx.Done():
			case <-time.After(pollInterval):
			}
		}
	}
}

func commit(ctx context.Context, limit time.Duration, client *rpchttp.HTTP, tx types.Tx) (Committed, error) {
	// A paused node never answers.
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	result, err := client.BroadcastTxCommit(ctx, tx)
	if err != nil {
		return Committed{}, err
	}
	if result.CheckTx.IsErr() || result.TxResult.IsErr() {
		return Committed{}, fmt.Errorf("the application gave the codes %d and %d", result.CheckTx.Code, result.TxResult.Code)
	}
	return Committed{Tx: tx, Height: result.Height}, nil
}

// refusedCatchingUp is spelt out so that a module on CometBFT v0.38, which lacks the error, can import this package.
const refusedCatchingUp = "endpoint is closed while node is catching up"

// Commit sends one transaction to the node, once it takes any. It must be committed with code 0.
func (n *Node) Commit(tx string) (committed Committed) {
	n.tb.Helper()
	n.Height()
	var err error
	// Only the refusal tells: a node may begin to catch up right after /status has answered.
	n.Eventually("the end of catching up", func(context.Context) error {
		committed, err = commit(n.tb.Context(), Patience, n.RPC(), types.Tx(tx))
		if err != nil && strings.Contains(err.Error(), refusedCatchingUp) {
			return err
		}
		return nil
	})
	require.NoError(n.tb, err, "committing %.80q through %s", tx, n.Name)
	return committed
}

// Committed returns the transactions that have been reported committed so far.
func (l *Load) Committed() []Committed {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	return slices.Clone(l.committed)
}

// WaitMore waits until count more transactions are reported committed than now.
func (l *Load) WaitMore(count int) {
	l.tb.Helper()
	want := len(l.Committed()) + count
	Eventually(l.tb, fmt.Sprintf("%d committed transactions", want), func(context.Context) error {
		l.mutex.Lock()
		defer l.mutex.Unlock()
		if len(l.committed) >= want {
			return nil
		}
		err := errors.Join(fmt.Errorf("there are %d", len(l.committed)), l.lastError)
		select {
		case <-l.ended:
			l.tb.Fatalf("the load ended before %d transactions were committed: %v", want, err)
		default:
		}
		return err
	})
}

// Stop ends the load now, and returns what was reported committed.
func (l *Load) Stop() []Committed {
	l.cancel()
	<-l.ended
	return l.Committed()
}
