package network

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cosmos/gogoproto/proto"

	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/network/tlspeer"
	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	reactorName    = "LINSBFT"
	pexReactorName = "PEX"
	// overCapacity marks the switch's error for a message past its channel's limit, which has no type.
	overCapacity = "exceeds available capacity"
)

// encoded is a message that the switch has not decoded, so that we can within limits.
// Over TCP it shares the connection's buffer, and is good only until Receive returns.
type encoded struct{ data []byte }

func (e *encoded) Unmarshal(data []byte) error {
	e.data = data
	return nil
}

func (e *encoded) Reset()            { e.data = nil }
func (e *encoded) String() string    { return fmt.Sprintf("%d bytes", len(e.data)) }
func (*encoded) ProtoMessage()       {}
func (*encoded) Merge(proto.Message) {}

// reactor is the Network as a switch sees it.
type reactor struct {
	p2p.BaseReactor
	n *Network
}

// reactors returns ours together with the caller's.
func (n *Network) reactors() (map[string]p2p.Reactor, error) {
	ours := &reactor{n: n}
	ours.BaseReactor = *p2p.NewBaseReactor(reactorName, ours)
	all := map[string]p2p.Reactor{reactorName: ours}
	for _, name := range slices.Sorted(maps.Keys(n.config.Reactors)) {
		if name == reactorName || name == pexReactorName {
			return nil, fmt.Errorf("the reactor name %s is reserved", name)
		}
		all[name] = n.host(n.config.Reactors[name])
	}
	return all, nil
}

// GetChannels implements p2p.Reactor.
func (r *reactor) GetChannels() []*p2p.ChannelDescriptor {
	control := r.n.describe(channels[Consensus])
	control.ID, control.SendQueueCapacity, control.RecvMessageCapacity = controlID, 2, maxControlBytes
	descriptors := []*p2p.ChannelDescriptor{control}
	for _, spec := range channels {
		descriptors = append(descriptors, r.n.describe(spec))
	}
	return descriptors
}

// describe makes a channel of frames. The switch's own queues count messages,
// so they are kept short and the lanes, which count bytes, do the queueing.
func (n *Network) describe(spec channelSpec) *p2p.ChannelDescriptor {
	priority := spec.tcpPriority
	if n.libp2p {
		priority = spec.libp2pPriority
	}
	return &p2p.ChannelDescriptor{
		ID: spec.id, Priority: priority, SendQueueCapacity: 1, RecvMessageCapacity: pieceBytes + frameOverhead, MessageType: &encoded{},
	}
}

// InitPeer implements p2p.Reactor.
func (r *reactor) InitPeer(peer p2p.Peer) p2p.Peer { return r.n.transport.upgrade(peer) }

// AddPeer implements p2p.Reactor.
func (r *reactor) AddPeer(peer p2p.Peer) {
	if c := r.n.connectionOf(peer); c != nil && c.tls != nil {
		c.tls.Run()
	}
}

// RemovePeer implements p2p.Reactor. The switch skips this call for some peers
// and makes it early for others, so cleaning up follows the peer's Quit instead.
func (r *reactor) RemovePeer(peer p2p.Peer, reason any) {
	r.n.mu.RLock()
	c := r.n.connections[peer]
	r.n.mu.RUnlock()
	err, _ := reason.(error)
	switch {
	case c == nil:
	case reason == nil:
		c.close(errClosed)
	case errors.Is(err, tlspeer.ErrHandshake):
		// It has proved nothing in TLS, so the bytes need not be its own, and it is not banned.
		r.n.logRefusal(c, err)
		c.close(err)
	case errors.Is(err, tlspeer.ErrViolation) || strings.Contains(fmt.Sprint(reason), overCapacity):
		r.n.punish(c, fmt.Errorf("%v", reason))
	default:
		c.close(fmt.Errorf("%v", reason))
	}
}

// FilterMsgBytes implements p2p.MsgBytesFilter.
func (r *reactor) FilterMsgBytes(_ byte, peer p2p.Peer, data []byte) error {
	return r.n.admitQueued(peer, data)
}

// Receive implements p2p.Reactor.
func (r *reactor) Receive(e p2p.Envelope) { r.n.receive(e.Src, e.ChannelID, e.Message.(*encoded).data) }

// receive takes a message on any channel but that of peer exchange.
func (n *Network) receive(from p2p.Peer, id byte, data []byte) {
	c := n.connectionOf(from)
	defer n.leaveQueue(c, data)
	if c == nil || c.ignored.Load() {
		return
	}
	var err error
	if id == controlID {
		err = n.receiveControl(c, data)
	} else if l := c.link.Load(); l != nil {
		// Without a link it is from a CometBFT seed, or a libp2p session that we have forgotten.
		ch, isGuest := n.guestChannel(id)
		if !isGuest {
			ch = Channel(id - channels[0].id)
		}
		err = n.receiveFrame(l, ch, data)
	}
	if err != nil {
		n.punish(c, err)
	}
}

func (n *Network) receiveControl(c *connection, data []byte) error {
	control := &pb.Control{}
	if err := limits.Decode(data, control); err != nil {
		return fmt.Errorf("a control message does not decode: %w", err)
	}
	c.height.raise(control.Height)
	if control.Hello != nil {
		c.offerHello(control.Hello)
	} else if l := c.link.Load(); l != nil {
		return n.receiveUpdate(l, control)
	}
	return nil
}

func (n *Network) receiveFrame(from *link, ch Channel, data []byte) error {
	frame := &pb.Frame{}
	if err := limits.Decode(data, frame); err != nil {
		return fmt.Errorf("a frame does not decode: %w", err)
	}
	from.conn.height.raise(frame.Height)
	if frame.Piece != nil {
		return n.receivePiece(from, ch, frame)
	}
	if err := checkFrame(from, ch, frame); err != nil {
		return err
	}
	return n.receiveWhole(from, ch, frame)
}
