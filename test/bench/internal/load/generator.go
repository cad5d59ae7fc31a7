// Package load makes transactions, keeps a window of them in flight, and counts those that commit.
package load

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/types"
)

const (
	maxBatch = 500
	// A lane waits until it may send this part of its share of the window, which keeps requests few.
	batchesPerWindow = 16
	retryPause       = 50 * time.Millisecond
	// maxErrors in a row end the load. A busy node drops a connection now and then.
	maxErrors = 20
)

// Workload is a list of different transactions for one application.
type Workload interface {
	// Prepare adds what the transactions need to a genesis, and caps blocks unless blockTxs is 0.
	Prepare(doc *types.GenesisDoc, blockTxs int) error
	// Tx returns nil past the end of the list, if it has one.
	Tx(number int) []byte
	Number(tx []byte) (int, bool)
	// CanFail reports whether a transaction in a block may have had no effect.
	CanFail() bool
}

// Submitter is a node that takes transactions.
type Submitter interface {
	Submit(ctx context.Context, txs [][]byte) (refused [][]byte, err error)
}

// lane feeds one node. Of n lanes, lane i sends the numbers i, i+n, i+2n and so on.
type lane struct {
	node Submitter
	wake chan struct{}
	// sentAt holds when each of its transactions was first sent, since the generator began.
	sentAt []time.Duration
}

// Generator is a closed loop: each commit lets one more transaction out.
type Generator struct {
	workload Workload
	lanes    []*lane
	minBatch int
	began    time.Time
	// limit is the first number that may not be sent yet.
	limit, accepted, refused atomic.Int64
}

// NewGenerator returns a generator that spreads a window evenly over the nodes.
func NewGenerator(workload Workload, nodes []Submitter, window int) *Generator {
	g := &Generator{workload: workload, minBatch: min(max(1, window/len(nodes)/batchesPerWindow), maxBatch), began: time.Now()}
	g.limit.Store(int64(window))
	for _, node := range nodes {
		g.lanes = append(g.lanes, &lane{node: node, wake: make(chan struct{}, 1)})
	}
	return g
}

// Committed makes room for more transactions.
func (g *Generator) Committed(txs int) {
	if txs == 0 {
		return
	}
	g.limit.Add(int64(txs))
	for _, l := range g.lanes {
		select {
		case l.wake <- struct{}{}:
		default:
		}
	}
}

// Accepted returns the number of transactions that nodes have taken.
func (g *Generator) Accepted() int { return int(g.accepted.Load()) }

// Refused returns how often nodes have turned one away.
func (g *Generator) Refused() int { return int(g.refused.Load()) }

// Run sends until ctx ends or a node stays out of reach, and returns which it was.
func (g *Generator) Run(ctx context.Context) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var group sync.WaitGroup
	for i := range g.lanes {
		group.Go(func() { stop(g.feed(ctx, i)) })
	}
	group.Wait()
	return context.Cause(ctx)
}

func (g *Generator) feed(ctx context.Context, index int) error {
	l, stride := g.lanes[index], len(g.lanes)
	for next := index; ; {
		count := min((int(g.limit.Load())-next+stride-1)/stride, maxBatch)
		if count < g.minBatch {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-l.wake:
				continue
			}
		}
		batch := make([][]byte, count)
		for i := range batch {
			if batch[i] = g.workload.Tx(next); batch[i] == nil {
				return fmt.Errorf("transaction %d is due, and fewer were signed beforehand", next)
			}
			next += stride
		}
		now := time.Since(g.began)
		for range batch {
			l.sentAt = append(l.sentAt, now)
		}
		if err := g.deliver(ctx, l.node, batch); err != nil {
			return err
		}
	}
}

// deliver insists until the node has taken the whole batch, since a lost transaction would shrink the window.
func (g *Generator) deliver(ctx context.Context, node Submitter, batch [][]byte) error {
	for errorsInRow := 0; ; {
		if refused, err := node.Submit(ctx, batch); err == nil {
			g.accepted.Add(int64(len(batch) - len(refused)))
			g.refused.Add(int64(len(refused)))
			if batch, errorsInRow = refused, 0; len(batch) == 0 {
				return nil
			}
		} else if errorsInRow++; errorsInRow == maxErrors {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(retryPause):
		}
	}
}

// SentAt returns when a transaction was first sent. Call it only after Run has returned.
func (g *Generator) SentAt(number int) (time.Time, bool) {
	if number < 0 {
		return time.Time{}, false
	}
	times, i := g.lanes[number%len(g.lanes)].sentAt, number/len(g.lanes)
	if i >= len(times) {
		return time.Time{}, false
	}
	return g.began.Add(times[i]), true
}
