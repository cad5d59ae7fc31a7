package network

import (
	"slices"
	"sync"

	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// local is the source of the frames that this node wrote itself.
const local p2p.ID = ""

// lane is the send queue of one channel on one link. Sources take turns, so a
// peer that floods a relay delays and loses its own frames first.
type lane struct {
	limit int
	ready chan struct{}

	mu    sync.Mutex
	flows []*flow
	bytes int
}

// flow holds the frames from one source, in order.
type flow struct {
	source p2p.ID
	frames []*pb.Frame
	bytes  int
}

func newLane(limit int) *lane {
	return &lane{limit: limit, ready: make(chan struct{}, 1)}
}

func queuedSize(frame *pb.Frame) int { return len(frame.Body) + frameOverhead }

// push queues a frame unless its source has reached the limit. The last frame
// may pass the limit, so that an empty lane takes a frame of any size.
func (q *lane) push(source p2p.ID, frame *pb.Frame) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if source != local && q.bytes >= maxRelayQueueBytes {
		return false
	}
	i := slices.IndexFunc(q.flows, func(f *flow) bool { return f.source == source })
	if i < 0 {
		i = len(q.flows)
		q.flows = append(q.flows, &flow{source: source})
	}
	f := q.flows[i]
	if f.bytes >= q.limit {
		return false
	}
	f.frames = append(f.frames, frame)
	f.bytes += queuedSize(frame)
	q.bytes += queuedSize(frame)
	signal(q.ready)
	return true
}

// pop returns the next frame, or nil.
func (q *lane) pop() *pb.Frame {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.flows) == 0 {
		return nil
	}
	f := q.flows[0]
	frame := f.frames[0]
	f.frames[0] = nil
	f.frames = f.frames[1:]
	f.bytes -= queuedSize(frame)
	q.bytes -= queuedSize(frame)
	q.flows = slices.Delete(q.flows, 0, 1)
	if len(f.frames) > 0 {
		q.flows = append(q.flows, f)
	}
	return frame
}

func (q *lane) backlog() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes
}

// signal wakes whoever waits on a channel of capacity one.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
