package network

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// Send queues a body for a validator, and drops it if there is no route or no
// room. On Consensus, peers relay only for validators. It never blocks, and never
// delivers to this node's own handlers. The body must not change afterwards.
func (n *Network) Send(to Address, ch Channel, body []byte) {
	if !n.fits(ch, body) {
		return
	}
	frame := &pb.Frame{Body: body, To: to[:]}
	n.mu.RLock()
	defer n.mu.RUnlock()
	if ch == Consensus && n.signs() && len(n.table.direct(to)) == 0 {
		var err error
		if frame, err = n.seal(to[:], body); err != nil {
			n.logger.Error("Not sending a message", "err", err)
			return
		}
	}
	p := newParcel(frame)
	for _, l := range n.table.nextHops(to) {
		if (ch != Sync || l.holds(to)) && l.takesOwn(frame) {
			n.enqueue(nil, l, ch, p)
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
	if ch != Sync && n.signs() {
		frame.Origin = n.self[:]
	}
	if isSealed(ch, frame) {
		var err error
		if frame, err = n.seal(nil, body); err != nil {
			n.logger.Error("Not sending a message", "err", err)
			return
		}
	}
	p := newParcel(frame)
	n.mu.RLock()
	defer n.mu.RUnlock()
	for _, l := range n.table.links {
		if l.takesOwn(frame) {
			n.enqueue(nil, l, ch, p)
		}
	}
}

// SendPeer queues a body for one peer, and reports false if the peer is gone
// or there is no room. It never blocks. The body must not change afterwards.
func (n *Network) SendPeer(id p2p.ID, ch Channel, body []byte) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	l := n.table.links[id]
	return l != nil && n.fits(ch, body) && n.enqueue(nil, l, ch, newParcel(&pb.Frame{Body: body}))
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
	if limit := n.spec(ch).maxBody; len(body) > limit {
		n.logger.Error("Not sending a message that is too large", "channel", ch, "bytes", len(body), "limit", limit)
		return false
	}
	return true
}

// course is what becomes of a frame.
type course struct {
	deliver bool
	onward  []*link
	// trusted picks the sender's larger relay budget.
	trusted bool
	// author is the key that a seal must be by, if the frame goes onward or was relayed.
	author crypto.PubKey
}

// receiveWhole passes a checked frame on, delivers it, or both.
func (n *Network) receiveWhole(from *link, ch Channel, frame *pb.Frame) error {
	content, signature, err := unseal(ch, frame)
	switch spec := n.spec(ch); {
	case err != nil:
		return err
	case len(content) > spec.maxBody:
		return errTooLong(uint64(len(content)), spec.maxBody)
	case spec.guest != nil:
		return spec.guest.deliver(from, spec, content)
	}
	c := n.courseOf(from, ch, frame)
	switch {
	case ch == Consensus && (len(c.onward) > 0 || c.deliver && frame.Hops > 0):
		if err = n.checkSeal(c.author, frame, content, signature); err == nil && n.retired(frame.Origin, signature) {
			return nil
		}
	case ch == Txs && len(c.onward) > 0:
		_, _, err = SplitBatch(content)
	}
	if err != nil {
		return err
	}
	if len(c.onward) > 0 {
		if next := passOn(from, frame, c.trusted); next != nil {
			p := newParcel(next)
			for _, l := range c.onward {
				n.enqueue(from, l, ch, p)
			}
		}
	}
	if handler := n.handlers[ch]; c.deliver && handler != nil {
		m := Message{Peer: from.id, Stranger: from.standing() != trusted, Body: content}
		if frame.Hops > 0 {
			copy(m.author[:], frame.Origin)
			m.Relayed = !from.holds(m.author)
		}
		handler.Receive(m)
	}
	return nil
}

func errTooLong(length uint64, limit int) error {
	return fmt.Errorf("a message has %d bytes, over the limit of %d", length, limit)
}

// checkFrame checks the addresses of a frame.
func checkFrame(from *link, ch Channel, frame *pb.Frame) error {
	for _, raw := range [][]byte{frame.To, frame.Origin} {
		if len(raw) > 0 {
			if _, err := parseAddress(raw); err != nil {
				return err
			}
		}
	}
	directed, authored := len(frame.To) > 0, len(frame.Origin) > 0
	switch {
	case ch >= channelCount && (directed || authored):
		return errors.New("a message of one of CometBFT's reactors has an address")
	case frame.Hops >= maxCost:
		return fmt.Errorf("a message was passed on %d times, and the limit is %d", frame.Hops, maxCost-1)
	case directed && authored && ch != Consensus:
		return errors.New("a message is both a broadcast and for one validator")
	case frame.Hops > 0 && !directed && !authored:
		return errors.New("a relayed message has no address")
	case ch == Sync && (authored || frame.Hops > 0):
		return errors.New("the sync channel is not relayed")
	case ch == Consensus && frame.Hops > 0 && !authored:
		return errors.New("a relayed message has no author")
	case authored && frame.Hops == 0 && !from.holds(Address(frame.Origin)) && !from.retired:
		return fmt.Errorf("it sent as validator %X without proving that key", frame.Origin)
	}
	return nil
}

func (n *Network) courseOf(from *link, ch Channel, frame *pb.Frame) course {
	n.mu.RLock()
	defer n.mu.RUnlock()
	c := course{deliver: true}
	switch {
	case from.retired && len(frame.Origin) > 0 && frame.Hops == 0:
		return course{}
	case len(frame.To) > 0 && !n.isSelf(Address(frame.To)):
		c = n.table.directedCourse(from, ch, Address(frame.To))
	case len(frame.To) == 0 && len(frame.Origin) > 0:
		c = n.table.broadcastCourse(from, Address(frame.Origin), frame.Hops)
	}
	if ch != Consensus {
		return c
	}
	if isSealed(ch, frame) {
		if r := n.table.routes[Address(frame.Origin)]; r != nil && time.Now().After(r.mutedUntil) {
			c.author = r.key
			return c
		}
	}
	// With no validator to answer for it, it counts only as the peer's own word.
	return course{deliver: c.deliver && frame.Hops == 0}
}

// broadcastCourse takes a broadcast that came down this node's own path to its
// origin, and passes it to the peers that subscribed to that origin.
func (t *table) broadcastCourse(from *link, origin Address, hops uint32) course {
	r := t.routes[origin]
	if hops > 0 && (r == nil || r.parent != from) {
		return course{}
	}
	c := course{deliver: true, trusted: true}
	if r == nil || !slices.Contains(t.nextHops(origin), from) {
		return c
	}
	for _, l := range t.links {
		if l != from && l.heard[origin].viaYou {
			c.onward = append(c.onward, l)
		}
	}
	return c
}

func (t *table) directedCourse(from *link, ch Channel, to Address) course {
	if ch == Sync || t.routes[to] == nil {
		return course{}
	}
	onward := slices.DeleteFunc(slices.Clone(t.nextHops(to)), func(l *link) bool { return l == from })
	return course{onward: onward, trusted: t.trusts(from)}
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
