//go:build e2e && linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/chaos/register"
	"github.com/linsbft/linsbft/test/testnet"
)

const (
	clientsPerNode = 3
	// callsPerClient bounds the load and the history. It lasts for over five hours.
	callsPerClient = 200_000
	callInterval   = 100 * time.Millisecond
	callTimeout    = 3 * time.Second
)

// call is one operation as its client saw it. One that was not answered may take effect at any later time.
type call struct {
	op          register.Op
	sent, ended time.Time
	answered    bool
	result      string
	height      int64
}

// clients send each operation once, to one node, and record what they see.
type clients struct {
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	history []call
	// served holds, for each node, when its latest answered call was sent. failure holds its latest error.
	served  []time.Time
	failure []error
}

func startClients(t *testing.T, nodes []*testnet.Node) *clients {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	c := &clients{cancel: cancel, served: make([]time.Time, len(nodes)), failure: make([]error, len(nodes))}
	t.Cleanup(func() { c.stop() })
	for id := range clientsPerNode * len(nodes) {
		node := id % len(nodes)
		rpc, err := rpchttp.New(nodes[node].RPCURL(), "/websocket")
		require.NoError(t, err)
		c.running.Go(func() { c.run(ctx, id, node, rpc) })
	}
	return c
}

func (c *clients) run(ctx context.Context, id, node int, rpc *rpchttp.HTTP) {
	random := rand.New(rand.NewPCG(*seed, uint64(id)))
	pace := time.NewTicker(callInterval)
	defer pace.Stop()
	for number := range callsPerClient {
		select {
		case <-ctx.Done():
			return
		case <-pace.C:
		}
		op := register.Op{ID: fmt.Sprintf("%d.%d", id, number), Key: random.IntN(register.Keys), Swap: random.IntN(2) == 0}
		made, err := perform(ctx, rpc, op)
		c.mu.Lock()
		c.history = append(c.history, made)
		if err != nil {
			c.failure[node] = err
		} else if made.sent.After(c.served[node]) {
			c.served[node] = made.sent
		}
		c.mu.Unlock()
	}
}

func perform(ctx context.Context, rpc *rpchttp.HTTP, op register.Op) (call, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	made := call{op: op, sent: time.Now()}
	answer, err := rpc.BroadcastTxCommit(ctx, op.Tx())
	if err != nil {
		return made, err
	}
	if answer.CheckTx.IsErr() || answer.TxResult.IsErr() {
		return made, fmt.Errorf("the codes are %d and %d", answer.CheckTx.Code, answer.TxResult.Code)
	}
	made.ended, made.answered, made.result, made.height = time.Now(), true, string(answer.TxResult.Data), answer.Height
	return made, nil
}

// servedSince returns a check that a node has answered a call sent after a moment.
func (c *clients) servedSince(node int, moment time.Time) func(context.Context) error {
	return func(context.Context) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.served[node].After(moment) {
			return nil
		}
		return errors.Join(errors.New("none has been answered"), c.failure[node])
	}
}

func (c *clients) stop() []call {
	c.cancel()
	c.running.Wait()
	return c.history
}
