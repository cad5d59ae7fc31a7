package network

import (
	"fmt"
	"maps"
	"strings"

	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	reactorName    = "LINSBFT"
	pexReactorName = "PEX"
	// overCapacity marks the switch's error for a message past its channel's limit, which has no type.
	overCapacity = "exceeds available capacity"
)

// reactor is the Network as a switch sees it.
type reactor struct {
	p2p.BaseReactor
	n *Network
}

// reactors returns ours together with the caller's.
func (n *Network) reactors() (map[string]p2p.Reactor, error) {
	ours := &reactor{n: n}
	ours.BaseReactor = *p2p.NewBaseReactor(reactorName, ours)
	for _, name := range []string{reactorName, pexReactorName} {
		if n.config.Reactors[name] != nil {
			return nil, fmt.Errorf("the reactor name %s is reserved", name)
		}
	}
	all := map[string]p2p.Reactor{reactorName: ours}
	maps.Copy(all, n.config.Reactors)
	return all, nil
}

// GetChannels implements p2p.Reactor. The switch's own queues count messages,
// so they are kept short and the lanes, which count bytes, do the queueing.
func (r *reactor) GetChannels() []*p2p.ChannelDescriptor {
	priority := func(spec channelSpec) int {
		if r.n.libp2p {
			return spec.libp2pPriority
		}
		return spec.tcpPriority
	}
	descriptors := []*p2p.ChannelDescriptor{{
		ID:                  controlID,
		Priority:            priority(channels[Consensus]),
		SendQueueCapacity:   2,
		RecvMessageCapacity: maxControlBytes,
		MessageType:         &pb.Control{},
	}}
	for _, spec := range channels {
		descriptors = append(descriptors, &p2p.ChannelDescriptor{
			ID:                  spec.id,
			Priority:            priority(spec),
			SendQueueCapacity:   1,
			RecvMessageCapacity: spec.maxBody + maxSealBytes + frameOverhead,
			MessageType:         &pb.Frame{},
		})
	}
	return descriptors
}

// AddPeer implements p2p.Reactor.
func (r *reactor) AddPeer(peer p2p.Peer) { r.n.connectionOf(peer) }

// RemovePeer implements p2p.Reactor. The switch skips this call for some peers
// and makes it early for others, so cleaning up follows the peer's Quit instead.
func (r *reactor) RemovePeer(peer p2p.Peer, reason any) {
	r.n.mu.RLock()
	c := r.n.connections[peer]
	r.n.mu.RUnlock()
	switch {
	case c == nil:
	case reason == nil:
		c.close(errClosed)
	case strings.Contains(fmt.Sprint(reason), overCapacity):
		r.n.punish(c, fmt.Errorf("%v", reason)) // or it could fill the buffer again at once
	default:
		c.close(fmt.Errorf("%v", reason))
	}
}

// Receive implements p2p.Reactor.
func (r *reactor) Receive(e p2p.Envelope) {
	c := r.n.connectionOf(e.Src)
	if c == nil || c.ignored.Load() {
		return
	}
	var err error
	l := c.link.Load()
	switch message := e.Message.(type) {
	case *pb.Control:
		c.height.raise(message.Height)
		if message.Hello != nil {
			c.offerHello(message.Hello)
		} else if l != nil {
			err = r.n.receiveUpdate(l, message)
		}
	case *pb.Frame:
		// Without a link it is left over from a libp2p session that we have forgotten.
		if l != nil {
			c.height.raise(message.Height)
			err = r.n.receiveFrame(l, Channel(e.ChannelID-channels[0].id), message)
		}
	}
	if err != nil {
		r.n.punish(c, err)
	}
}
