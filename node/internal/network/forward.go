package network

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// Send queues a body for a validator, and drops it if there is no route or no
// room. It never blocks, and never delivers to this node's own handlers. The
// body must not change afterwards.
func (n *Network) Send(to Address, ch Channel, body []byte) {
	if !n.fits(ch, body) {
		return
	}
	frame := &pb.Frame{Body: body, To: to[:]}
	n.mu.RLock()
	defer n.mu.RUnlock()
	for _, l := range n.table.nextHops(to) {
		if ch != Sync || l.holds(to) {
			l.lanes[ch].push(local, frame)
		}
	}
}

// Broadcast queues a body for every other node. It goes no further than this
// node's peers on Sync, or if this node is not a validator. It never blocks.
// The body must not change afterwards.
func (n *Network) Broadcast(ch Channel, body []byte) {
	if !n.fits(ch, body) {
		return
	}
	frame := &pb.Frame{Body: body}
	if ch != Sync && n.config.ValidatorKey != nil {
		frame.Origin = n.self[:]
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	for _, l := range n.table.links {
		l.lanes[ch].push(local, frame)
	}
}

// SendPeer queues a body for one peer, and reports false if the peer is gone
// or its queue is full. It never blocks. The body must not change afterwards.
func (n *Network) SendPeer(id p2p.ID, ch Channel, body []byte) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	l := n.table.links[id]
	return l != nil && n.fits(ch, body) && l.lanes[ch].push(local, &pb.Frame{Body: body})
}

// Backlog returns the bytes queued on a channel for the median peer, so that a
// broadcaster can keep to the pace of its uplink without waiting for one slow
// peer. Strangers count only if there are no validators or configured peers.
func (n *Network) Backlog(ch Channel) int {
	n.mu.RLock()
	defer n.mu.RUnlock()
	var backlogs, strangers []int
	for _, l := range n.table.links {
		if n.table.trusts(l) {
			backlogs = append(backlogs, l.lanes[ch].backlog())
		} else {
			strangers = append(strangers, l.lanes[ch].backlog())
		}
	}
	if len(backlogs) == 0 {
		backlogs = strangers
	}
	if len(backlogs) == 0 {
		return 0
	}
	slices.Sort(backlogs)
	return backlogs[(len(backlogs)-1)/2]
}

// BacklogTo returns the bytes queued on a channel of the next hop to a validator.
func (n *Network) BacklogTo(to Address, ch Channel) int {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if hops := n.table.nextHops(to); len(hops) > 0 {
		return hops[0].lanes[ch].backlog()
	}
	return 0
}

// PeerBacklog returns the bytes queued on a channel for one peer.
func (n *Network) PeerBacklog(id p2p.ID, ch Channel) int {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if l := n.table.links[id]; l != nil {
		return l.lanes[ch].backlog()
	}
	return 0
}

// fits stops a body that would make every receiver disconnect.
func (n *Network) fits(ch Channel, body []byte) bool {
	if len(body) > channels[ch].maxBody {
		n.logger.Error("Not sending a message that is too large", "channel", ch, "bytes", len(body), "limit", channels[ch].maxBody)
		return false
	}
	return true
}

// receiveFrame passes a frame on, delivers it, or both.
func (n *Network) receiveFrame(from *link, ch Channel, frame *pb.Frame) error {
	if err := checkFrame(from, ch, frame); err != nil {
		return err
	}
	deliver := true
	switch {
	case len(frame.Origin) > 0:
		deliver = n.relayBroadcast(from, ch, frame)
	case len(frame.To) > 0 && !n.isSelf(Address(frame.To)):
		deliver = false
		n.relayDirected(from, ch, frame)
	}
	if handler := n.handlers[ch]; deliver && handler != nil {
		handler.Receive(Message{Peer: from.id, Relayed: frame.Hops > 0, Body: frame.Body})
	}
	return nil
}

func checkFrame(from *link, ch Channel, frame *pb.Frame) error {
	for _, raw := range [][]byte{frame.To, frame.Origin} {
		if len(raw) > 0 {
			if _, err := parseAddress(raw); err != nil {
				return err
			}
		}
	}
	directed, broadcast := len(frame.To) > 0, len(frame.Origin) > 0
	switch {
	case len(frame.Body) > channels[ch].maxBody:
		return fmt.Errorf("a message has %d bytes, over the limit of %d", len(frame.Body), channels[ch].maxBody)
	case frame.Hops >= maxCost:
		return fmt.Errorf("a message was passed on %d times, and the limit is %d", frame.Hops, maxCost-1)
	case directed && broadcast:
		return errors.New("a message is both a broadcast and for one validator")
	case frame.Hops > 0 && !directed && !broadcast:
		return errors.New("a relayed message has no address")
	case ch == Sync && (broadcast || frame.Hops > 0):
		return errors.New("the sync channel is not relayed")
	case broadcast && frame.Hops == 0 && !from.holds(Address(frame.Origin)):
		return fmt.Errorf("it broadcast as validator %X without proving that key", frame.Origin)
	}
	return nil
}

// relayBroadcast passes a broadcast to the peers that subscribed to its origin,
// and reports whether it came down this node's own path to that origin.
func (n *Network) relayBroadcast(from *link, ch Channel, frame *pb.Frame) bool {
	origin := Address(frame.Origin)
	n.mu.RLock()
	defer n.mu.RUnlock()
	r := n.table.routes[origin]
	if frame.Hops > 0 && (r == nil || r.parent != from) {
		return false
	}
	if r == nil || !slices.Contains(n.table.nextHops(origin), from) {
		return true
	}
	var next *pb.Frame
	for _, l := range n.table.links {
		if l == from || !l.heard[origin].viaYou {
			continue
		}
		if next == nil {
			if next = passOn(from, frame, true); next == nil {
				break
			}
		}
		l.lanes[ch].push(from.id, next)
	}
	return true
}

func (n *Network) relayDirected(from *link, ch Channel, frame *pb.Frame) {
	to := Address(frame.To)
	n.mu.RLock()
	defer n.mu.RUnlock()
	if ch == Sync || n.table.routes[to] == nil {
		return
	}
	next := passOn(from, frame, n.table.trusts(from))
	if next == nil {
		return
	}
	for _, l := range n.table.nextHops(to) {
		if l != from {
			l.lanes[ch].push(from.id, next)
		}
	}
}

// passOn returns the frame for the next hop, or nil if it has gone far enough
// or the peer that sent it is over its budget.
func passOn(from *link, frame *pb.Frame, trusted bool) *pb.Frame {
	budget := from.strangerBudget
	if trusted {
		budget = from.relayBudget
	}
	charge := min(max(len(frame.Body), minRelayCharge), budget.Burst())
	if frame.Hops+1 >= maxCost || !budget.AllowN(time.Now(), charge) {
		return nil
	}
	return &pb.Frame{Body: frame.Body, To: frame.To, Origin: frame.Origin, Hops: frame.Hops + 1}
}
