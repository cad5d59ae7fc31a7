package network

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/node/internal/network/tlspeer"
	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	// refusalLinger lets our hello reach a peer that we refuse, so that both
	// sides can log why. It also paces libp2p, which reconnects at once.
	refusalLinger = time.Second
	// reasonTimeout is reached only for the loser of two simultaneous
	// connections, whose end the switch does not report.
	reasonTimeout = time.Second
)

var (
	errClosed    = errors.New("the connection closed")
	errNoHello   = fmt.Errorf("it did not complete the hello within %v, so it may not be running LinSBFT", helloTimeout)
	errNoRoom    = errors.New("max_num_inbound_peers is reached")
	errDuplicate = errors.New("it is already connected")
)

// connection follows one of the switch's peers from its first event until it stops.
type connection struct {
	peer p2p.Peer
	// tls is the peer, if it is on TLS. socket may be nil even then.
	tls     *tlspeer.Peer
	socket  *socket
	began   time.Time
	session uint64
	height  peerHeight
	hellos  chan *pb.Hello
	// failure holds the first reason to disconnect.
	failure chan error
	ignored atomic.Bool
	// anonymous says that our hello proved no validator's key.
	anonymous atomic.Bool
	link      atomic.Pointer[link]
	// queued is its part of Network.queued.
	queued atomic.Int64
}

// peerHeight is what CometBFT's reactors expect under types.PeerStateKey.
type peerHeight struct{ executed atomic.Int64 }

// GetHeight returns the height that the peer is working on, as CometBFT counts it.
func (h *peerHeight) GetHeight() int64 { return h.executed.Load() + 1 }

func (h *peerHeight) raise(height int64) {
	if height > h.executed.Load() {
		h.executed.Store(height)
	}
}

// close asks the connection's goroutine to disconnect. It never blocks.
func (c *connection) close(reason error) {
	c.ignored.Store(true)
	select {
	case c.failure <- reason:
	default:
	}
}

// offerHello discards hellos beyond the two that an honest peer sends.
func (c *connection) offerHello(hello *pb.Hello) {
	select {
	case c.hellos <- hello:
	default:
	}
}

// connectionOf returns a peer's connection, and starts one on first sight,
// since a message can precede AddPeer. It returns nil if either side has stopped.
func (n *Network) connectionOf(peer p2p.Peer) *connection {
	n.mu.RLock()
	c := n.connections[peer]
	n.mu.RUnlock()
	if c != nil {
		return c
	}
	select {
	case <-peer.Quit():
		return nil
	default:
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if c := n.connections[peer]; c != nil {
		return c
	}
	if n.stopped {
		go n.disconnect(peer, errClosed)
		return nil
	}
	c = &connection{
		peer:    peer,
		began:   time.Now(),
		session: rand.Uint64() | 1,
		hellos:  make(chan *pb.Hello, 4),
		failure: make(chan error, 1),
	}
	c.tls, _ = peer.(*tlspeer.Peer)
	c.socket, _ = peer.Get(socketKey).(*socket)
	peer.Set(types.PeerStateKey, &c.height)
	n.connections[peer] = c
	signal(n.changed)
	n.workers.Go(func() { n.serve(c) })
	return c
}

func (n *Network) serve(c *connection) {
	reason := n.converse(c)
	c.ignored.Store(true)
	n.disconnect(c.peer, reason)
	if c.link.Load() != nil && !n.stopping() {
		n.logger.Info("Lost a peer", "peer", c.peer.ID(), "reason", reason)
	}
	n.closeLink(c)
	n.mu.Lock()
	delete(n.connections, c.peer)
	n.mu.Unlock()
	signal(n.changed)
}

func (n *Network) disconnect(peer p2p.Peer, reason error) {
	if peer.IsRunning() {
		n.Switch().StopPeerForError(peer, reason)
	}
}

// converse runs the hello, watches over the link, and returns why it ended.
func (n *Network) converse(c *connection) error {
	if err := n.screen(c.peer); err != nil {
		return n.refuse(c, err)
	}
	n.sendHello(c, 0)
	deadline, writing := time.NewTimer(helloTimeout), false
	defer deadline.Stop()
	for {
		select {
		case hello := <-c.hellos:
			if l := c.link.Load(); l == nil || l.session != hello.Session {
				if err := n.openLink(c, hello); err != nil {
					return n.refuse(c, err)
				}
				n.sendHello(c, hello.Session)
				deadline.Reset(helloTimeout)
				writing = false
			}
			if hello.Accepted == c.session && !writing {
				deadline.Stop()
				writing = true
				n.startWriters(c.link.Load())
			}
		case <-deadline.C:
			return n.refuse(c, errNoHello)
		case err := <-c.failure:
			return err
		case <-c.peer.Quit():
			return n.awaitReason(c)
		case <-n.quit:
			return errClosed
		}
	}
}

// awaitReason returns why the switch stopped a peer, which it says just after stopping it.
func (n *Network) awaitReason(c *connection) error {
	select {
	case err := <-c.failure:
		return err
	case <-time.After(reasonTimeout):
	case <-n.quit:
	}
	return errClosed
}

// screen makes the checks that need no hello and that the transport has not made.
func (n *Network) screen(peer p2p.Peer) error {
	if n.libp2p {
		return errors.Join(n.filterAddress(peer.RemoteAddr()), n.filterID(peer.ID()))
	}
	// A CometBFT seed is of use: it hands out addresses and then disconnects.
	if !hasChannel(peer, controlID) && !n.policy.isSeed(peer.ID()) {
		return errCometBFTPeer
	}
	return nil
}

func (n *Network) sendHello(c *connection, accepted uint64) {
	hello := *n.hello.Load()
	if hello.Announcement == nil {
		c.anonymous.Store(true)
	}
	hello.Session, hello.Accepted = c.session, accepted
	// If it is lost, the hello times out.
	c.peer.Send(p2p.Envelope{ChannelID: controlID, Message: &pb.Control{Hello: &hello, Height: n.height.Load()}})
}

// logRefusal says why a peer is turned away, though not each time that it tries.
func (n *Network) logRefusal(c *connection, reason error) {
	routine := errors.Is(reason, errNoRoom) || errors.Is(reason, errDuplicate) || errors.Is(reason, errBanned)
	if !routine && n.policy.shouldLog(c.peer.ID()) {
		n.logger.Error("Refusing a peer", "peer", c.peer.ID(), "address", c.peer.RemoteAddr(), "reason", reason)
	}
}

// refuse turns a peer away, once our hello has had time to reach it.
func (n *Network) refuse(c *connection, reason error) error {
	c.ignored.Store(true)
	n.logRefusal(c, reason)
	select {
	case <-time.After(refusalLinger):
	case <-c.peer.Quit():
	case <-n.quit:
	}
	return reason
}

// punish disconnects a peer and bans it.
func (n *Network) punish(c *connection, reason error) {
	l := c.link.Load()
	n.mu.RLock()
	trusted := l != nil && n.table.trusts(l)
	n.mu.RUnlock()
	n.policy.ban(c.peer.ID(), trusted)
	c.close(fmt.Errorf("dropped: %w", reason))
}

// openLink checks a hello and makes the peer known to the routes and the handlers.
func (n *Network) openLink(c *connection, hello *pb.Hello) error {
	id := c.peer.ID()
	// libp2p keeps a peer across that peer's restart. TCP does not.
	if c.link.Load() != nil && !n.libp2p {
		return errors.New("it changed its session")
	}
	if err := n.checkHello(id, hello); err != nil {
		return err
	}
	n.closeLink(c)
	l := newLink(id)
	l.conn, l.session, l.discovery = c, hello.Session, hello.Discovery
	l.outbound = c.peer.IsOutbound() && !n.libp2p
	l.configured = c.peer.IsPersistent() || n.Switch().IsPeerUnconditional(id) || n.policy.isPersistent(id)
	if l.retired = n.retiredAnnouncement(hello.Announcement); hello.Announcement != nil && !l.retired {
		l.announcement, l.validator = hello.Announcement, Address(hello.Announcement.Validator)
	}
	l.guestPeer = &guestPeer{Peer: c.peer, n: n, link: l}
	for _, spec := range n.guestChannels {
		l.lanes = append(l.lanes, newLane(spec.queueBytes))
	}
	if err := n.register(l); err != nil {
		return err
	}
	for _, g := range n.guests {
		g.Reactor.AddPeer(g.Reactor.InitPeer(l.guestPeer))
	}
	for _, handler := range n.handlers {
		if handler != nil {
			handler.PeerUp(id)
		}
	}
	n.logger.Debug("Connected to a peer", "peer", id, "outbound", l.outbound)
	return nil
}

// register enters a link in the table, once any earlier link to that peer is gone.
func (n *Network) register(l *link) error {
	n.mu.RLock()
	var earlier []*link
	for _, c := range n.connections {
		if other := c.link.Load(); other != nil && other.id == l.id {
			earlier = append(earlier, other)
		}
	}
	n.mu.RUnlock()
	for _, other := range earlier {
		select {
		case <-other.closed:
		case <-l.conn.peer.Quit():
			return errDuplicate
		case <-time.After(2 * reasonTimeout):
			return errDuplicate
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.table.links[l.id] != nil {
		return errDuplicate
	}
	if !n.hasRoomFor(l) {
		return errNoRoom
	}
	n.budget.open(l)
	n.table.add(l, time.Now())
	n.adopt(l.announcement)
	if n.retiredAnnouncement(l.announcement) { // the epoch has changed since the hello
		l.conn.close(errRetired)
	}
	l.conn.link.Store(l)
	return nil
}

// hasRoomFor applies max_num_inbound_peers, which the switch cannot do because
// only the hello shows who is a validator. The caller holds mu.
func (n *Network) hasRoomFor(l *link) bool {
	validator := l.announcement != nil && n.table.routes[l.validator] != nil && len(n.table.direct(l.validator)) < maxTwins
	if n.libp2p || l.outbound || l.configured || validator {
		return true
	}
	_, inbound := n.countStrangers()
	return inbound < n.config.Node.P2P.MaxNumInboundPeers
}

// countStrangers counts the peers to which the peer limits apply. The caller holds mu.
func (n *Network) countStrangers() (outbound, inbound int) {
	for _, l := range n.table.links {
		switch {
		case n.table.trusts(l):
		case l.outbound:
			outbound++
		default:
			inbound++
		}
	}
	return outbound, inbound
}

func (n *Network) closeLink(c *connection) {
	l := c.link.Load()
	if l == nil {
		return
	}
	n.mu.Lock()
	n.table.remove(l, time.Now())
	n.mu.Unlock()
	close(l.closing)
	for _, queue := range l.lanes {
		queue.close(&n.budget)
	}
	n.budget.close(l)
	for _, g := range n.guests {
		g.Reactor.RemovePeer(l.guestPeer, errClosed)
	}
	for _, handler := range n.handlers {
		if handler != nil {
			handler.PeerDown(l.id)
		}
	}
	c.link.Store(nil)
	close(l.closed)
}
