package network

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	// minHoldDown is the least time for which a lost route stays withdrawn.
	minHoldDown = 500 * time.Millisecond
	// rotationInterval gives a new next hop time to prove itself.
	rotationInterval = 2 * time.Second
	// pinTime is how long a rotation overrides the cheapest path.
	pinTime = 10 * time.Minute
)

// table is a distance-vector routing table keyed by validator. It has no
// clock, lock or socket of its own.
type table struct {
	self   Address
	links  map[p2p.ID]*link
	routes map[Address]*route
	// members lists the keys of routes in order.
	members []Address
	// holders lists the links that proved each key, whether or not it is in the set.
	holders   map[Address][]*link
	rotatedAt time.Time
	// timed, if set, is signalled when a hold-down or a pin begins.
	timed chan struct{}
}

// route is the state kept for one member of the validator set.
type route struct {
	key          crypto.PubKey
	announcement *pb.Announcement
	// cost is zero while there is no path.
	cost uint32
	// parent is the relay in use. It is nil if the validator is a peer, or out of reach.
	parent                 *link
	heldUntil, pinnedUntil time.Time
	// mutedUntil is set when the validator has sealed a bad message.
	mutedUntil time.Time
}

func newTable(self Address) *table {
	return &table{
		self:    self,
		links:   map[p2p.ID]*link{},
		routes:  map[Address]*route{},
		holders: map[Address][]*link{},
	}
}

func (t *table) setValidators(keys []crypto.PubKey, now time.Time) {
	old := t.routes
	t.routes = make(map[Address]*route, len(keys))
	for _, key := range keys {
		var validator Address
		copy(validator[:], key.Address())
		if t.routes[validator] = old[validator]; old[validator] == nil {
			t.routes[validator] = &route{key: key}
			t.changed(validator)
		}
	}
	for validator := range old {
		if t.routes[validator] == nil {
			t.changed(validator)
		}
	}
	t.members = slices.SortedFunc(maps.Keys(t.routes), compareAddresses)
	// Membership also decides what each link costs.
	t.rank()
	for validator := range t.routes {
		t.choose(validator, now)
	}
}

func (t *table) add(l *link, now time.Time) {
	t.links[l.id] = l
	for validator := range t.routes {
		l.markDirty(validator)
	}
	if l.announcement != nil {
		t.holders[l.validator] = append(t.holders[l.validator], l)
		t.choose(l.validator, now)
	}
	t.rank()
}

func (t *table) remove(l *link, now time.Time) {
	delete(t.links, l.id)
	if l.announcement != nil {
		t.holders[l.validator] = slices.DeleteFunc(t.holders[l.validator], func(h *link) bool { return h == l })
		if len(t.holders[l.validator]) == 0 {
			delete(t.holders, l.validator)
		}
		t.rank()
	}
	for validator, r := range t.routes {
		if r.parent == l || l.holds(validator) {
			t.choose(validator, now)
		}
	}
}

// direct returns the peers that are treated as the given validator.
func (t *table) direct(validator Address) []*link {
	holders := t.holders[validator]
	return holders[:min(len(holders), maxTwins)]
}

// nextHops returns the links on which a message for a validator leaves.
func (t *table) nextHops(validator Address) []*link {
	if direct := t.direct(validator); len(direct) > 0 {
		return direct
	}
	if r := t.routes[validator]; r != nil && r.parent != nil {
		return []*link{r.parent}
	}
	return nil
}

// trusts reports whether the operator named a peer or the chain elected it.
func (t *table) trusts(l *link) bool {
	return l.configured || t.routes[l.validator] != nil && slices.Contains(t.direct(l.validator), l)
}

// rank gives each link its standing, which can then be read without a lock.
func (t *table) rank() {
	for _, l := range t.links {
		switch {
		case t.trusts(l):
			l.rank.Store(int32(trusted))
		case l.outbound:
			l.rank.Store(int32(dialled))
		default:
			l.rank.Store(int32(inbound))
		}
	}
}

func (t *table) linkCost(l *link) uint32 {
	switch {
	case t.trusts(l):
		return trustedCost
	case l.outbound:
		return outboundCost
	default:
		return inboundCost
	}
}

// costVia returns the cost of the path that a peer offers, or zero.
func (t *table) costVia(l *link, validator Address) uint32 {
	if l == nil || t.links[l.id] != l {
		return 0
	}
	heard := l.heard[validator]
	if heard.cost == 0 || heard.viaYou {
		return 0
	}
	if cost := heard.cost + t.linkCost(l); cost <= maxCost {
		return cost
	}
	return 0
}

// choose brings one route up to date with the links and what they have said.
func (t *table) choose(validator Address, now time.Time) {
	r := t.routes[validator]
	if r == nil || validator == t.self {
		return
	}
	if len(t.holders[validator]) > 0 {
		r.heldUntil, r.pinnedUntil = time.Time{}, time.Time{}
		t.set(validator, nil, trustedCost)
		return
	}
	if now.Before(r.heldUntil) {
		return
	}
	parent, cost := r.parent, t.costVia(r.parent, validator)
	if cost != 0 && now.Before(r.pinnedUntil) {
		t.set(validator, parent, cost)
		return
	}
	r.heldUntil, r.pinnedUntil = time.Time{}, time.Time{}
	for _, l := range t.links {
		// A peer no nearer than we were may only be repeating the path that we lost.
		feasible := r.cost == 0 || l.heard[validator].cost < r.cost
		if offer := t.costVia(l, validator); offer != 0 && feasible && (cost == 0 || offer < cost) {
			parent, cost = l, offer
		}
	}
	if cost == 0 {
		parent = nil
		if r.cost != 0 {
			// Stale offers are withdrawn meanwhile, so nobody counts to infinity.
			r.heldUntil = now.Add(max(minHoldDown, 3*t.updateInterval()))
			signal(t.timed)
		}
	}
	t.set(validator, parent, cost)
}

func (t *table) set(validator Address, parent *link, cost uint32) {
	if r := t.routes[validator]; r.parent != parent || r.cost != cost {
		r.parent, r.cost = parent, cost
		t.changed(validator)
	}
}

func (t *table) changed(validator Address) {
	for _, l := range t.links {
		l.markDirty(validator)
	}
}

// updateInterval is the pause between updates to one peer. It grows with the
// mesh, where every change costs a frame on every link.
func (t *table) updateInterval() time.Duration {
	return min(time.Duration(len(t.links)+1)*10*time.Millisecond, 500*time.Millisecond)
}

// expire ends the hold-downs and pins whose time is up. It returns when the next one's is, or zero.
func (t *table) expire(now time.Time) (next time.Time) {
	over := func(until time.Time) bool { return !until.IsZero() && !now.Before(until) }
	for validator, r := range t.routes {
		if over(r.heldUntil) || over(r.pinnedUntil) {
			t.choose(validator, now)
		}
		next = sooner(next, sooner(r.heldUntil, r.pinnedUntil))
	}
	return next
}

// rotate pins each relayed route to another peer that offers a path.
func (t *table) rotate(now time.Time) {
	if now.Sub(t.rotatedAt) < rotationInterval {
		return
	}
	t.rotatedAt = now
	for validator, r := range t.routes {
		if r.parent == nil {
			continue
		}
		if next := t.alternative(validator, r.parent); next != nil {
			r.pinnedUntil = now.Add(pinTime)
			signal(t.timed)
			t.set(validator, next, t.costVia(next, validator))
		}
	}
}

// alternative draws a next hop other than current. Half of the draws are among
// the most trusted, so a crowd of strangers cannot keep an honest peer out.
func (t *table) alternative(validator Address, current *link) *link {
	var others []*link
	for _, l := range t.links {
		if l != current && t.costVia(l, validator) != 0 {
			others = append(others, l)
		}
	}
	if len(others) == 0 {
		return nil
	}
	shuffle(others)
	if rand.IntN(2) == 0 {
		return others[0]
	}
	return slices.MinFunc(others, func(a, b *link) int { return cmp.Compare(t.linkCost(a), t.linkCost(b)) })
}

func (t *table) nearest() []Address {
	var reachable []Address
	for validator, r := range t.routes {
		if r.cost != 0 {
			reachable = append(reachable, validator)
		}
	}
	shuffle(reachable)
	slices.SortStableFunc(reachable, func(a, b Address) int { return cmp.Compare(t.routes[a].cost, t.routes[b].cost) })
	return reachable
}

func shuffle[T any](items []T) {
	rand.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
}
