package network

import (
	"slices"
	"sync"
	"time"

	"github.com/cometbft/cometbft/p2p"
)

// local is the source of the frames that this node wrote itself.
const local p2p.ID = ""

// lane is the send queue of one channel on one link. Sources take turns, so a
// peer that floods a relay delays and loses its own frames first.
type lane struct {
	limit int
	ready chan struct{}

	// mu may be taken under the budget's lock.
	mu     sync.Mutex
	flows  []*flow
	bytes  int
	closed bool
}

// flow holds the frames from one source, in order.
type flow struct {
	source p2p.ID
	claims []*claim
	bytes  int
}

func newLane(limit int) *lane {
	return &lane{limit: limit, ready: make(chan struct{}, 1)}
}

func queuedSize(c *claim) int { return c.length + frameOverhead }

// enqueue queues a parcel on a link, if its lane and the budget have room. from is nil for this node's own.
func (n *Network) enqueue(from, to *link, ch Channel, p *parcel) bool {
	source, payer, queue := local, to, to.lanes[ch]
	if from != nil {
		source = from.id
		if from.standing() < to.standing() {
			payer = from // or strangers could spend the room of validators
		}
	}
	if !queue.takes(source) {
		return false
	}
	c := n.budget.take(payer, p, queue, time.Now())
	if c != nil && !queue.push(source, c) {
		n.budget.release(c)
		return false
	}
	return c != nil
}

// takes reports whether a source is below the limit. The last frame
// may pass the limit, so that an empty lane takes a frame of any size.
func (q *lane) takes(source p2p.ID) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	_, room := q.find(source)
	return room
}

func (q *lane) find(source p2p.ID) (f *flow, room bool) {
	if i := slices.IndexFunc(q.flows, func(f *flow) bool { return f.source == source }); i >= 0 {
		f = q.flows[i]
	}
	return f, !q.closed && (source == local || q.bytes < maxRelayQueueBytes) && (f == nil || f.bytes < q.limit)
}

// push queues a frame if the lane takes one from its source.
func (q *lane) push(source p2p.ID, c *claim) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	f, room := q.find(source)
	if !room {
		return false
	}
	if f == nil {
		f = &flow{source: source}
		q.flows = append(q.flows, f)
	}
	f.claims = append(f.claims, c)
	f.bytes += queuedSize(c)
	q.bytes += queuedSize(c)
	signal(q.ready)
	return true
}

// pop returns the next frame, or nil.
func (q *lane) pop() *claim {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.flows) == 0 {
		return nil
	}
	f := q.flows[0]
	c := q.cut(f, 0)
	q.flows = slices.Delete(q.flows, 0, 1)
	if len(f.claims) > 0 {
		q.flows = append(q.flows, f)
	}
	return c
}

// remove takes out a revoked frame, if it is still queued.
func (q *lane) remove(c *claim) {
	q.mu.Lock()
	defer q.mu.Unlock()
	// The budget revokes a peer's oldest first, so it is nearly always at the front of a flow.
	for depth, deeper := 0, true; deeper; depth++ {
		deeper = false
		for i, f := range q.flows {
			if depth >= len(f.claims) {
				continue
			}
			if deeper = true; f.claims[depth] != c {
				continue
			}
			if q.cut(f, depth); len(f.claims) == 0 {
				q.flows = slices.Delete(q.flows, i, i+1)
			}
			return
		}
	}
}

// cut takes a frame out of a flow, and moves only those before it.
func (q *lane) cut(f *flow, index int) *claim {
	c := f.claims[index]
	copy(f.claims[1:], f.claims[:index])
	f.claims[0] = nil
	f.claims = f.claims[1:]
	f.bytes -= queuedSize(c)
	q.bytes -= queuedSize(c)
	return c
}

// close refuses further frames, and releases those that are queued.
func (q *lane) close(b *budget) {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	for c := q.pop(); c != nil; c = q.pop() {
		b.release(c)
	}
}

func (q *lane) backlog() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes
}

func (q *lane) length() (messages int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, f := range q.flows {
		messages += len(f.claims)
	}
	return messages
}

// signal wakes whoever waits on a channel of capacity one.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
