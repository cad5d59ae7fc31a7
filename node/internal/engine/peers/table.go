// Package peers remembers what connected peers say of themselves, and how far to believe it.
package peers

import (
	"cmp"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/internal/driver/origin"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// maxExcused is far above what can overtake an honest peer's first status.
const maxExcused = 16

// Peer is a copy of what is known of a connected peer.
type Peer struct {
	ID p2p.ID
	// Status is nil until it has sent one.
	Status *nodepb.Status

	doubtedUntil time.Time
	// excused counts its bad messages from before its status.
	excused int
	// clockAhead is nil until it has sent a fresh proposal.
	clockAhead *time.Duration
}

// Doubted reports whether the peer has lately failed to deliver what it claimed to have.
func (p Peer) Doubted(now time.Time) bool { return !now.After(p.doubtedUntil) }

// ByDoubt orders peers by when their last doubt ends. Those who never failed come first.
func ByDoubt(a, b Peer) int { return a.doubtedUntil.Compare(b.doubtedUntil) }

// Table holds the connected peers. It is safe for concurrent use.
type Table struct {
	mu    sync.Mutex
	peers map[p2p.ID]*Peer
}

// NewTable returns an empty table.
func NewTable() *Table { return &Table{peers: map[p2p.ID]*Peer{}} }

// Add notes a new connection.
func (t *Table) Add(id p2p.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.peers[id] = &Peer{ID: id}
}

// Remove forgets a peer.
func (t *Table) Remove(id p2p.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.peers, id)
}

// with calls change if the peer is still connected.
func (t *Table) with(id p2p.ID, change func(*Peer)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.peers[id]; p != nil {
		change(p)
	}
}

// Status returns nil if the peer has sent none, or is gone.
func (t *Table) Status(id p2p.ID) (status *nodepb.Status) {
	t.with(id, func(p *Peer) { status = p.Status })
	return status
}

// SetStatus reports whether it is the peer's first.
func (t *Table) SetStatus(id p2p.ID, status *nodepb.Status) (first bool) {
	t.with(id, func(p *Peer) { first, p.Status = p.Status == nil, status })
	return first
}

// Doubt sets a peer's word aside for a while, and reports whether it was taken until now.
func (t *Table) Doubt(id p2p.ID, now time.Time, period time.Duration) (fresh bool) {
	t.with(id, func(p *Peer) { fresh, p.doubtedUntil = !p.Doubted(now), now.Add(period) })
	return fresh
}

// Excuse reports whether to overlook one more fault of a peer that has not said which
// chain it is on. On its own chain, the signatures may be good.
func (t *Table) Excuse(id p2p.ID) (excused bool) {
	t.with(id, func(p *Peer) {
		p.excused++
		excused = p.excused <= maxExcused
	})
	return excused
}

// All returns every peer, in random order.
func (t *Table) All() []Peer { return t.Matching(func(Peer) bool { return true }) }

// Matching returns the peers that pass a test, in random order. The test must not call the table.
func (t *Table) Matching(test func(Peer) bool) []Peer {
	t.mu.Lock()
	defer t.mu.Unlock()
	var found []Peer
	for _, p := range t.peers {
		if test(*p) {
			found = append(found, *p)
		}
	}
	rand.Shuffle(len(found), func(i, j int) { found[i], found[j] = found[j], found[i] })
	return found
}

// Pick returns a random peer that passes a test, or an empty id.
func (t *Table) Pick(test func(Peer) bool) p2p.ID {
	if found := t.Matching(test); len(found) > 0 {
		return found[0].ID
	}
	return ""
}

// Shares reports whether a status is from the consensus chain with that origin. One that names no version may be.
func Shares(status *nodepb.Status, at origin.Place) bool {
	return status != nil && status.Origin == at.Height && cmp.Or(status.OriginVersion, at.Version) == at.Version
}
