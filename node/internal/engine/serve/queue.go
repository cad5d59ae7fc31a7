// Package serve answers peers' requests for blocks, payloads and commits. It only reads.
package serve

import (
	"context"
	"errors"
	"sync"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"golang.org/x/time/rate"

	"github.com/linsbft/linsbft/node/internal/network"
)

const (
	workers      = 2
	queueLength  = 512
	queuePerPeer = 16
	// Requests above requestsPerSecond or queuePerPeer are overruns, and get no answer. An
	// honest peer then waits for a time-out, so one that goes on at this rate is dropped.
	requestsPerSecond = 2000
	overrunsPerSecond = 100
	overrunBurst      = 4096
	// A peer with this much waiting for it gets no further answers.
	backlogBytes = 8 * answerBytes
)

var errFlood = errors.New("it floods this node with requests")

// Network is what limiting peers takes.
type Network interface {
	PeerBacklog(id p2p.ID, ch network.Channel) int
	Drop(id p2p.ID, reason error)
}

// client is what a peer has used of its share.
type client struct {
	// queued counts its requests that wait for an answer.
	queued int
	// requests limits those that are answered, and overruns those that are not.
	requests, overruns *rate.Limiter
}

// job is a peer's request that needs the disk.
type job struct {
	peer   p2p.ID
	answer func() error
}

// Queue shares the disk among peers. It is safe for concurrent use.
type Queue struct {
	network Network
	logger  log.Logger
	jobs    chan job

	mu      sync.Mutex
	clients map[p2p.ID]*client
}

// NewQueue returns a queue that answers nothing before Run.
func NewQueue(net Network, logger log.Logger) *Queue {
	return &Queue{network: net, logger: logger, jobs: make(chan job, queueLength), clients: map[p2p.ID]*client{}}
}

// Add gives a new peer its share.
func (q *Queue) Add(id p2p.ID) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.clients[id] = &client{
		requests: rate.NewLimiter(requestsPerSecond, requestsPerSecond), overruns: rate.NewLimiter(overrunsPerSecond, overrunBurst),
	}
}

// Remove forgets a peer.
func (q *Queue) Remove(id p2p.ID) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.clients, id)
}

// with calls change if the peer is still connected.
func (q *Queue) with(id p2p.ID, change func(*client)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if c := q.clients[id]; c != nil {
		change(c)
	}
}

// Admit reports whether a peer's request is within its rate.
func (q *Queue) Admit(from p2p.ID) (admitted bool) {
	q.with(from, func(c *client) { admitted = c.requests.Allow() })
	if !admitted {
		q.overrun(from)
	}
	return admitted
}

func (q *Queue) overrun(from p2p.ID) {
	floods := false
	q.with(from, func(c *client) { floods = !c.overruns.Allow() })
	if floods {
		q.network.Drop(from, errFlood)
	}
}

// enqueue drops requests beyond the limits. Honest peers ask again.
func (q *Queue) enqueue(from p2p.ID, answer func() error) {
	over := false
	q.with(from, func(c *client) {
		if over = c.queued >= queuePerPeer; over {
			return
		}
		select {
		case q.jobs <- job{from, answer}:
			c.queued++
		default:
		}
	})
	if over {
		q.overrun(from)
	}
}

func (q *Queue) hasRoom(to p2p.ID) bool {
	return q.network.PeerBacklog(to, network.Sync) < backlogBytes
}

// Run answers requests until ctx ends.
func (q *Queue) Run(ctx context.Context) {
	var running sync.WaitGroup
	for range workers {
		running.Go(func() { q.work(ctx) })
	}
	running.Wait()
}

func (q *Queue) work(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case j := <-q.jobs:
			if q.hasRoom(j.peer) {
				if err := j.answer(); err != nil {
					q.logger.Error("Failed to answer a peer", "peer", j.peer, "err", err)
				}
			}
			q.with(j.peer, func(c *client) { c.queued = max(0, c.queued-1) })
		}
	}
}
