package network

import (
	"sync"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// standing is how far a peer is relied on. Peers share memory only with their like.
type standing int32

const (
	// inbound is a stranger that dialled this node, which anyone can do.
	inbound standing = iota
	// dialled is a stranger that this node chose.
	dialled
	// trusted is a validator or a configured peer.
	trusted

	standingCount = 3
)

// Each standing has a pool for ordinary messages and one for large ones, so that blocks never displace votes.
const poolCount = 2 * standingCount

// poolBytes is the room in each pool. An empty one takes a message of any size.
var poolBytes = [poolCount]int{
	2 * inbound: 24 << 20, 2*inbound + 1: 24 << 20,
	2 * dialled: 24 << 20, 2*dialled + 1: 48 << 20,
	2 * trusted: 128 << 20, 2*trusted + 1: 320 << 20,
}

const (
	// largeBytes is above every consensus message, and every answer of small blocks.
	largeBytes = 8 << 20
	// parcelOverhead and claimOverhead cover the bookkeeping, which is most of a short message.
	parcelOverhead = 256
	claimOverhead  = 128
	// A message is stalled once it is stallTime behind a pace of one piece in each pieceTime.
	stallTime = 2 * time.Second
	pieceTime = 500 * time.Millisecond
)

func poolOf(s standing, bodyBytes int) int {
	if bodyBytes > largeBytes {
		return 2*int(s) + 1
	}
	return 2 * int(s)
}

// parcel is a message in memory. Links that send the same one share it, and a pool counts it once.
type parcel struct {
	frame pb.Frame
	// length is that of the whole body. While it arrives, the body is in pieces.
	length int
	pieces [][]byte
	// claims counts the claims on it in each pool. The budget's lock guards it.
	claims [poolCount]int32
}

func newParcel(frame *pb.Frame) *parcel { return &parcel{frame: *frame, length: len(frame.Body)} }

// claim is one peer's hold on a parcel. Nothing else keeps the parcel, so ending the claim frees it.
type claim struct {
	length int
	// lane is where it waits to be sent, if anywhere.
	lane *lane

	// The budget's lock guards the rest. parcel is nil once the claim has ended.
	parcel       *parcel
	account      *account
	stalledAt    time.Time
	pinned       bool
	older, newer *claim
}

// account is what one peer holds in one pool.
type account struct {
	pool   int
	held   int
	closed bool
	// oldest and newest are the ends of the list of claims that can be revoked.
	oldest, newest *claim
}

// budget bounds the messages that the whole node is receiving, relaying or waiting to
// send. A full pool makes room by dropping stalled messages, and then those of the peer
// that holds most. So a peer with less than an even share is always served.
type budget struct {
	mu    sync.Mutex
	used  [poolCount]int
	links map[*link]struct{}
}

func (b *budget) open(l *link) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.links == nil {
		b.links = map[*link]struct{}{}
	}
	b.links[l] = struct{}{}
}

// close ends the claims of a link, and allows it no more.
func (b *budget) close(l *link) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.links, l)
	for i := range l.accounts {
		a := &l.accounts[i]
		for a.closed = true; a.oldest != nil; {
			b.revoke(a.oldest)
		}
	}
}

// take claims room for a parcel at a peer's expense, or returns nil.
func (b *budget) take(payer *link, p *parcel, queue *lane, now time.Time) *claim {
	return b.claim(payer, p, queue, now, false)
}

// takeSpare is take for a message that can wait: only stalled ones give way to it.
func (b *budget) takeSpare(payer *link, p *parcel, now time.Time) *claim {
	return b.claim(payer, p, nil, now, true)
}

func (b *budget) claim(payer *link, p *parcel, queue *lane, now time.Time, canWait bool) *claim {
	a := &payer.accounts[poolOf(payer.standing(), p.length)]
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.closed {
		return nil
	}
	for !b.fits(a.pool, p.cost(a.pool)) {
		victim := b.victim(a, p.length, now)
		if victim == nil || canWait && !now.After(victim.stalledAt) {
			return nil
		}
		b.revoke(victim)
	}
	b.used[a.pool] += p.cost(a.pool)
	p.claims[a.pool]++
	a.held += heldFor(p.length)
	c := &claim{length: p.length, lane: queue, parcel: p, account: a, stalledAt: now.Add(stallTime), older: a.newest}
	if a.newest != nil {
		a.newest.newer = c
	} else {
		a.oldest = c
	}
	a.newest = c
	return c
}

func (b *budget) fits(pool, cost int) bool {
	return b.used[pool] == 0 || b.used[pool]+cost <= poolBytes[pool]
}

// cost is what one more claim adds to a pool.
func (p *parcel) cost(pool int) int {
	if p.claims[pool] > 0 {
		return claimOverhead
	}
	return heldFor(p.length)
}

func heldFor(length int) int { return length + parcelOverhead + claimOverhead }

// victim returns the claim that must give way to a new message, or nil if none need.
func (b *budget) victim(taker *account, length int, now time.Time) *claim {
	var stalled, greedy *claim
	most := taker.held + heldFor(length)
	for l := range b.links {
		a := &l.accounts[taker.pool]
		c := a.oldest
		if c == nil {
			continue
		}
		if now.After(c.stalledAt) && (stalled == nil || c.stalledAt.Before(stalled.stalledAt)) {
			stalled = c
		}
		// A stranger keeps one large message while that moves, or the largest would never finish in so small
		// a pool. Validators do not, or three slow ones could fill theirs for half an hour.
		if a.held > most && (taker.pool == poolOf(trusted, length) || length <= largeBytes || c.newer != nil) {
			greedy, most = c, a.held
		}
	}
	if stalled != nil {
		return stalled
	}
	if greedy != nil && greedy.newer != nil && greedy.newer.length > pieceBytes {
		return greedy.newer // the oldest has come furthest
	}
	return greedy
}

// advance notes that a piece has moved. It returns the parcel, or nil if the claim has ended.
func (b *budget) advance(c *claim, now time.Time) *parcel {
	b.mu.Lock()
	defer b.mu.Unlock()
	// Neither a wait in the queue nor a burst counts for long.
	lead := max(c.stalledAt.Sub(now), 0) + pieceTime
	c.stalledAt = now.Add(min(lead, stallTime))
	return c.parcel
}

// pin keeps a claim until it is released, since its memory is in use. It reports false if it has ended.
func (b *budget) pin(c *claim) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if c.parcel != nil {
		c.unlist()
		c.pinned = true
	}
	return c.parcel != nil
}

// release ends a claim, if it has not ended.
func (b *budget) release(c *claim) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.end(c)
}

func (b *budget) revoke(c *claim) {
	b.end(c)
	if c.lane != nil {
		c.lane.remove(c)
	}
}

func (b *budget) end(c *claim) {
	p, a := c.parcel, c.account
	if p == nil {
		return
	}
	if !c.pinned {
		c.unlist()
	}
	c.parcel = nil
	p.claims[a.pool]--
	b.used[a.pool] -= p.cost(a.pool)
	a.held -= heldFor(p.length)
}

func (c *claim) unlist() {
	if c.older != nil {
		c.older.newer = c.newer
	} else {
		c.account.oldest = c.newer
	}
	if c.newer != nil {
		c.newer.older = c.older
	} else {
		c.account.newest = c.older
	}
	c.older, c.newer = nil, nil
}

func (b *budget) inUse() (total int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, used := range b.used {
		total += used
	}
	return total
}
