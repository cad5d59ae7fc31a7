package network

import (
	"sync"
	"time"

	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	// MaxUnaskedBytes is the most that a peer takes on Sync without having asked. It bounds a request.
	MaxUnaskedBytes = 1 << 20
	// maxStrangerBytes bounds a consensus message that no validator answers for. It holds any evidence.
	maxStrangerBytes = 64 << 10
	// batchSlack is what a batch holds beside its largest transaction.
	batchSlack = 32 << 10
	// lateAnswer is how long after its time-out an answer may still begin.
	lateAnswer = 10 * time.Second
	// standstill is how long the height must stay the same before the node needs whoever has blocks.
	standstill = 5 * time.Second
)

// expectations counts the open requests to each peer. They outlast its connections.
type expectations struct {
	mu   sync.Mutex
	open map[p2p.ID]int
}

// Expect lets a peer begin messages of over [MaxUnaskedBytes] on Sync, until a little after
// done is called. Call it before sending a request, and done after the answer or the
// time-out. Calls may overlap, neither blocks, and done may be called more than once.
func (n *Network) Expect(peer p2p.ID) (done func()) {
	n.expected.add(peer, 1)
	return sync.OnceFunc(func() { time.AfterFunc(lateAnswer, func() { n.expected.add(peer, -1) }) })
}

func (e *expectations) add(peer p2p.ID, change int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.open == nil {
		e.open = map[p2p.ID]int{}
	}
	if e.open[peer] += change; e.open[peer] == 0 {
		delete(e.open, peer)
	}
}

func (e *expectations) has(peer p2p.ID) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.open[peer] > 0
}

// wants reports whether the message that a piece belongs to is worth its memory. An honest
// peer can send one that is not, by answering late or by knowing of a validator first.
func (n *Network) wants(from *link, ch Channel, frame *pb.Frame) bool {
	length, stranger := int(frame.Piece.Total), from.standing() != trusted
	c := n.courseOf(from, ch, frame)
	if !c.deliver && len(c.onward) == 0 {
		return false
	}
	switch ch {
	case Consensus:
		return !stranger || c.author != nil || length <= maxStrangerBytes
	case Txs:
		return !stranger || length-batchSlack <= n.config.Node.Mempool.MaxTxBytes
	case Sync:
		return length <= MaxUnaskedBytes || n.expected.has(from.id) && (length <= largeBytes || n.reliesOn(from))
	default:
		return !n.spec(ch).answers || from.asked.Load()
	}
}

// reliesOn reports whether a peer's largest answers are taken. Anyone can connect and claim
// to be ahead in order to be asked, so that counts only once the node has stood still.
func (n *Network) reliesOn(l *link) bool {
	if l.standing() != inbound {
		return true
	}
	if time.Since(*n.advancedAt.Load()) > standstill {
		l.needed.Store(true)
	}
	return l.needed.Load()
}
