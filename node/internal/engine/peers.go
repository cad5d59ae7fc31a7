package engine

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"golang.org/x/time/rate"

	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// peer is a copy of what is known of a connected peer.
type peer struct {
	id p2p.ID
	// status is nil until it has sent one.
	status *nodepb.Status
	// doubtedUntil is set when it has failed to deliver what it claimed to have.
	doubtedUntil time.Time
	// serving counts its requests that wait for an answer.
	serving int
	// requests limits those that are answered, and overruns those that are not.
	requests, overruns *rate.Limiter
	// excused counts its bad messages from before its status.
	excused int
}

type peerTable struct {
	mu    sync.Mutex
	peers map[p2p.ID]*peer
}

func newPeerTable() *peerTable { return &peerTable{peers: map[p2p.ID]*peer{}} }

func (t *peerTable) add(id p2p.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.peers[id] = &peer{
		id: id, requests: rate.NewLimiter(requestsPerSecond, requestsPerSecond), overruns: rate.NewLimiter(overrunsPerSecond, overrunBurst),
	}
}

func (t *peerTable) remove(id p2p.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.peers, id)
}

// with calls change if the peer is still connected.
func (t *peerTable) with(id p2p.ID, change func(*peer)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.peers[id]; p != nil {
		change(p)
	}
}

func (t *peerTable) status(id p2p.ID) (status *nodepb.Status) {
	t.with(id, func(p *peer) { status = p.status })
	return status
}

// matching returns the peers that pass a test, in random order.
func (t *peerTable) matching(test func(*peer) bool) []peer {
	t.mu.Lock()
	defer t.mu.Unlock()
	var found []peer
	for _, p := range t.peers {
		if test(p) {
			found = append(found, *p)
		}
	}
	rand.Shuffle(len(found), func(i, j int) { found[i], found[j] = found[j], found[i] })
	return found
}

// pick returns a random peer that passes a test, or an empty id.
func (t *peerTable) pick(test func(*peer) bool) p2p.ID {
	if found := t.matching(test); len(found) > 0 {
		return found[0].id
	}
	return ""
}

func anyPeer(*peer) bool { return true }
