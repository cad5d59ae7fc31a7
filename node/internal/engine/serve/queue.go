// Package serve answers peers' requests for blocks, payloads and commits. It only reads.
package serve

import (
	"context"
	"errors"
	"sync"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"golang.org/x/time/rate"

	"github.com/linsbft/linsbft/internal/limits"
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
	// queueBytes bounds the lists of transactions in requests that wait.
	queueBytes = 16 << 20
)

// Answers that are made but not sent yet are bounded for each peer, and for the node in two
// steps, so that those who read slowly cannot keep the rest from being served.
const (
	// A peer with peerBacklog waiting for it gets no further answers.
	peerBacklog = 8 * limits.AnswerBytes
	// Past busyBacklog in all, only peers with nothing waiting get any.
	busyBacklog = 64 << 20
	// Past fullBacklog, they only get answers up to smallAnswer.
	fullBacklog = 256 << 20
	smallAnswer = 256 << 10
)

var errFlood = errors.New("it floods this node with requests")

// Network is what limiting peers takes.
type Network interface {
	PeerBacklog(id p2p.ID, ch network.Channel) int
	Peers() []p2p.ID
	Drop(id p2p.ID, reason error)
}

// client is what a peer has used of its share.
type client struct {
	// queued counts its requests that wait for an answer.
	queued int
	// stranger is as of its latest request.
	stranger bool
	// requests limits those that are answered, and overruns those that are not.
	requests, overruns *rate.Limiter
}

// job is a peer's request that needs the disk.
type job struct {
	peer   p2p.ID
	size   int
	answer func() error
}

// Queue shares the disk among peers. It is safe for concurrent use.
type Queue struct {
	network Network
	logger  log.Logger
	jobs    chan job
	// encoding is held from finding room for a large answer until that is queued.
	encoding sync.Mutex
	// strangersTurn is held while a stranger is answered, since reading a block takes several times its size.
	strangersTurn sync.Mutex

	mu      sync.Mutex
	clients map[p2p.ID]*client
	// bytes is the size of the jobs.
	bytes int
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
func (q *Queue) Admit(from p2p.ID, stranger bool) (admitted bool) {
	q.with(from, func(c *client) { admitted, c.stranger = c.requests.Allow(), stranger })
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

// enqueue drops requests beyond the limits. Honest peers ask again. size is what the request holds beyond a few bytes.
func (q *Queue) enqueue(from p2p.ID, size int, answer func() error) {
	over := false
	q.with(from, func(c *client) {
		if over = c.queued >= queuePerPeer; over || q.bytes+size > queueBytes {
			return
		}
		select {
		case q.jobs <- job{from, size, answer}:
			c.queued++
			q.bytes += size
		default:
		}
	})
	if over {
		q.overrun(from)
	}
}

// room returns the length of the longest answer that a peer may get now.
func (q *Queue) room(to p2p.ID) int {
	own, all := q.network.PeerBacklog(to, network.Sync), 0
	if own >= peerBacklog {
		return 0
	}
	for _, id := range q.network.Peers() {
		all += q.network.PeerBacklog(id, network.Sync)
	}
	switch {
	case all >= busyBacklog && own > 0:
		return 0
	case all >= fullBacklog:
		return smallAnswer
	default:
		return limits.MaxPacketBytes
	}
}

// ifRoom calls send if an answer of that length may go. Large ones take turns, or all could find the same room.
func (q *Queue) ifRoom(to p2p.ID, length int, send func()) {
	if length > smallAnswer {
		q.encoding.Lock()
		defer q.encoding.Unlock()
	}
	if length <= q.room(to) {
		send()
	}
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
			q.answer(j)
			q.finish(j)
		}
	}
}

func (q *Queue) answer(j job) {
	stranger := true // as one that has left may have been
	if q.with(j.peer, func(c *client) { stranger = c.stranger }); stranger {
		q.strangersTurn.Lock()
		defer q.strangersTurn.Unlock()
	}
	if q.room(j.peer) == 0 {
		return
	}
	if err := j.answer(); err != nil {
		q.logger.Error("Failed to answer a peer", "peer", j.peer, "err", err)
	}
}

func (q *Queue) finish(j job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.bytes -= j.size
	if c := q.clients[j.peer]; c != nil {
		c.queued = max(0, c.queued-1)
	}
}
