package network

import (
	"errors"
	"maps"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/internal/comet"
	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	redialInterval = time.Second
	// maxRedialInterval applies to a peer that keeps closing on us after the costly handshake.
	maxRedialInterval = 4 * time.Second
	// settledAfter is how long a link must last to show that the peer accepts us.
	settledAfter = 3 * time.Second
	// yieldTime is the head start of the node with the lower id. When two nodes
	// dial each other at once, each may keep the connection that the other closes.
	yieldTime = 300 * time.Millisecond
	// complainAfter keeps the log quiet while a network starts or a peer restarts.
	complainAfter = 10 * time.Second
	maxDials      = 64
)

var errSuperseded = errors.New("the validator that announced it no longer does")

// dialer keeps connections to persistent peers and to announced validators. It
// replaces the switch's own redialling, whose pauses grow to hours.
type dialer struct {
	n *Network

	mu      sync.Mutex
	targets map[p2p.ID]*target
	// followed holds the announcement by which each validator is dialled.
	followed map[Address]*pb.Announcement
	dialing  int
}

// target is the dialling state of one peer.
type target struct {
	dialing bool
	// reached means that the last dial succeeded.
	reached bool
	// attempts counts the dials since the last settled link, which picks among the peer's addresses.
	attempts int
	// handshakes counts those that got as far as the handshake.
	handshakes         int
	next               time.Time
	upSince, downSince time.Time
	complained         bool
}

func newDialer(n *Network) *dialer {
	return &dialer{n: n, targets: map[p2p.ID]*target{}}
}

// survey returns the other validators' announcements, if this node is one, and who is connected.
func (d *dialer) survey() (announced map[Address]*pb.Announcement, connected map[p2p.ID]*connection) {
	n := d.n
	announced, connected = map[Address]*pb.Announcement{}, map[p2p.ID]*connection{}
	n.mu.RLock()
	defer n.mu.RUnlock()
	if n.table.routes[n.self] != nil {
		for validator, r := range n.table.routes {
			if r.announcement != nil && validator != n.self {
				announced[validator] = r.announcement
			}
		}
	}
	for peer, c := range n.connections {
		connected[peer.ID()] = c
	}
	return announced, connected
}

// follow takes up a new announcement once the dial and the pause for the last are over, or else each new
// node id would earn a dial. It returns the ids that were given up, and when a pause ends. The caller holds mu.
func (d *dialer) follow(announced map[Address]*pb.Announcement, now time.Time) (superseded []p2p.ID, next time.Time) {
	for validator, a := range announced {
		old := d.followed[validator]
		switch t := d.targets[p2p.ID(old.GetNodeId())]; {
		case old == a || old.GetAddress() == "" || t == nil:
		case t.dialing:
			announced[validator] = old
		case now.Before(t.next):
			announced[validator], next = old, sooner(next, t.next)
		default:
			superseded = append(superseded, p2p.ID(old.NodeId))
		}
	}
	d.followed = announced
	return superseded, next
}

// wanted returns the addresses of the peers to stay connected to, a configured one first. The caller holds mu.
func (d *dialer) wanted() map[p2p.ID][]string {
	addresses := map[p2p.ID][]string{}
	for id, address := range d.n.policy.persistentPeers() {
		addresses[id] = []string{address}
	}
	for _, a := range d.followed {
		if a.Address != "" {
			addresses[p2p.ID(a.NodeId)] = append(addresses[p2p.ID(a.NodeId)], a.NodeId+"@"+a.Address)
		}
	}
	delete(addresses, d.n.nodeInfo.ID())
	return addresses
}

// release closes a connection that only an announcement justified, since nothing limits outbound ones.
func release(c *connection) {
	if l := c.link.Load(); c.peer.IsOutbound() && (l == nil || l.standing() != trusted) {
		c.close(errSuperseded)
	}
}

// dialDue starts the dials whose time has come. It returns when to look again if nothing changes, or zero.
func (d *dialer) dialDue(now time.Time) (next time.Time) {
	announced, connected := d.survey()
	d.mu.Lock()
	defer d.mu.Unlock()
	superseded, next := d.follow(announced, now)
	wanted := d.wanted()
	for _, id := range superseded {
		if c := connected[id]; c != nil && wanted[id] == nil && d.targets[id].reached {
			release(c)
		}
	}
	maps.DeleteFunc(d.targets, func(id p2p.ID, t *target) bool { return wanted[id] == nil && !t.dialing })
	for id, addresses := range wanted {
		t := d.targets[id]
		if t == nil {
			t = &target{downSince: now}
			if !d.n.policy.isPersistent(id) {
				t.next = now.Add(d.yield(id))
			}
			d.targets[id] = t
		}
		if connected[id] != nil {
			next = sooner(next, t.observeUp(now))
			continue
		}
		if !t.upSince.IsZero() {
			t.upSince, t.downSince = time.Time{}, now
			if t.next.Before(now) {
				t.next = now.Add(d.yield(id))
			}
		}
		switch {
		case t.dialing || d.dialing >= maxDials: // the end of a dial is a change
		case now.Before(t.next):
			next = sooner(next, t.next)
		case d.n.policy.isBanned(id):
			next = sooner(next, now.Add(redialInterval))
		default:
			t.dialing = true
			d.dialing++
			go d.dial(id, t, t.pick(addresses, d.n.policy.isPersistent(id)))
		}
	}
	return next
}

// pick chooses the address to dial. Any validator can announce any node id, so a
// configured address has every second dial, and no order can be arranged for the rest.
func (t *target) pick(addresses []string, configured bool) string {
	if configured && len(addresses) > 1 {
		if t.attempts%2 == 0 {
			return addresses[0]
		}
		addresses = addresses[1:]
	}
	return addresses[rand.N(len(addresses))]
}

// observeUp returns when the link will have settled, or zero if it has.
func (t *target) observeUp(now time.Time) time.Time {
	if t.upSince.IsZero() {
		t.upSince = now
	}
	if settled := t.upSince.Add(settledAfter); now.Before(settled) {
		return settled
	}
	t.attempts, t.handshakes, t.complained = 0, 0, false
	return time.Time{}
}

func (d *dialer) yield(id p2p.ID) time.Duration {
	if d.n.nodeInfo.ID() < id {
		return 0
	}
	return yieldTime
}

func (d *dialer) dial(id p2p.ID, t *target, address string) {
	resolved, err := p2p.NewNetAddressString(address)
	if err == nil {
		err = d.n.Switch().DialPeerWithAddress(resolved)
	}
	var rejected p2p.ErrRejected
	handshake := err == nil || errors.As(err, &rejected)

	defer signal(d.n.changed)
	d.mu.Lock()
	defer d.mu.Unlock()
	t.dialing, t.reached = false, err == nil
	d.dialing--
	t.attempts++
	if handshake {
		t.handshakes++
	}
	// The first few lost handshakes are likely to be collisions or restarts.
	pause := min(redialInterval*time.Duration(max(1, t.handshakes-2)), maxRedialInterval)
	if limit := d.n.config.Node.P2P.PersistentPeersMaxDialPeriod; limit > 0 && d.n.policy.isPersistent(id) {
		pause = min(pause, limit)
	}
	t.next = time.Now().Add(pause/2 + rand.N(pause/2+1) + d.yield(id))

	lasting := rejected.IsIncompatible() || time.Since(t.downSince) >= complainAfter
	if err != nil && lasting && !t.complained && t.upSince.IsZero() && !d.n.stopping() {
		t.complained = true
		comet.Warn(d.n.logger, "Cannot connect to a peer; still trying", "peer", address, "reason", explainDialError(err))
	}
}

// explainDialError adds the cause that the switch's error leaves out.
func explainDialError(err error) string {
	if errors.As(err, &p2p.ErrCurrentlyDialingOrExistingAddress{}) {
		return "another peer has the same IP address and p2p.allow_duplicate_ip is false"
	}
	return err.Error()
}

func (d *dialer) inProgress() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.dialing
}
