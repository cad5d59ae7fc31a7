package network

import (
	"sync"

	"github.com/cometbft/cometbft/p2p"
)

// expectations counts the open requests to each peer. They outlast its connections.
type expectations struct {
	mu   sync.Mutex
	open map[p2p.ID]int
}

// Expect lets a peer send large messages on Sync until done is called. Call it before
// sending a request, and done after the answer or the time-out. Calls may overlap,
// neither blocks, and done may be called more than once.
func (n *Network) Expect(peer p2p.ID) (done func()) {
	n.expected.add(peer, 1)
	return sync.OnceFunc(func() { n.expected.add(peer, -1) })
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
