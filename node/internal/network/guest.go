package network

import (
	"fmt"

	"github.com/cometbft/cometbft/p2p"
	ssproto "github.com/cometbft/cometbft/proto/tendermint/statesync"
	"github.com/cometbft/cometbft/statesync"
	"github.com/cosmos/gogoproto/proto"

	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/internal/untrusted"
	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	guestQueueBytes = 8 << 20
	// maxChunkRequests is how many of a peer's requests may wait. It has chunk_fetchers open, 4 by default.
	maxChunkRequests = 64
)

// guest runs one of CometBFT's reactors over our links. Each of its messages is the body of
// a frame, so it goes in pieces, counts in the budget, and comes only after the hello.
type guest struct {
	// BaseReactor ignores the switch and its peers. The reactor hears of links instead.
	p2p.BaseReactor
	Reactor  p2p.Reactor
	n        *Network
	channels map[byte]Channel
}

// host gives a reactor's channels their numbers.
func (n *Network) host(reactor p2p.Reactor) *guest {
	g := &guest{Reactor: reactor, n: n, channels: map[byte]Channel{}}
	g.BaseReactor = *p2p.NewBaseReactor(reactor.String(), g)
	reactor.SetSwitch(n.newGuestSwitch())
	for _, descriptor := range reactor.GetChannels() {
		d := descriptor.FillDefaults()
		g.channels[d.ID] = Channel(channelCount + len(n.guestChannels))
		n.guestChannels = append(n.guestChannels, channelSpec{
			id: d.ID, maxBody: d.RecvMessageCapacity, queueBytes: guestQueueBytes, tcpPriority: d.Priority, libp2pPriority: d.Priority,
			guest: g, message: d.MessageType, answers: d.ID == statesync.SnapshotChannel || d.ID == statesync.ChunkChannel,
		})
	}
	n.guests = append(n.guests, g)
	return g
}

// GetChannels implements p2p.Reactor.
func (g *guest) GetChannels() (descriptors []*p2p.ChannelDescriptor) {
	for _, spec := range g.n.guestChannels {
		if spec.guest == g {
			descriptors = append(descriptors, g.n.describe(spec))
		}
	}
	return descriptors
}

// OnStart implements service.Service.
func (g *guest) OnStart() error { return g.Reactor.Start() }

// OnStop implements service.Service.
func (g *guest) OnStop() { _ = g.Reactor.Stop() } // fails only if it is not running

// bytesFilter is p2p.MsgBytesFilter, which v0.38.21 lacks.
type bytesFilter interface {
	FilterMsgBytes(channel byte, from p2p.Peer, data []byte) error
}

// FilterMsgBytes implements p2p.MsgBytesFilter.
func (g *guest) FilterMsgBytes(_ byte, peer p2p.Peer, data []byte) error {
	return g.n.admitQueued(peer, data)
}

// Receive implements p2p.Reactor.
func (g *guest) Receive(e p2p.Envelope) { g.n.receive(e.Src, e.ChannelID, e.Message.(*encoded).data) }

// deliver decodes a body as the switch would have, but within limits.
func (g *guest) deliver(from *link, spec *channelSpec, body []byte) error {
	peer := from.guestPeer
	if filter, ok := g.Reactor.(bytesFilter); ok {
		if err := filter.FilterMsgBytes(spec.id, peer, body); err != nil {
			return err
		}
	}
	message, err := decodeAs(spec.message, body)
	if err != nil {
		return fmt.Errorf("a message on channel %#x does not decode: %w", spec.id, err)
	}
	e := p2p.Envelope{Src: peer, ChannelID: spec.id, Message: message}
	if _, isRequest := message.(*ssproto.ChunkRequest); !isRequest {
		g.Reactor.Receive(e)
		return nil
	}
	select {
	case from.chunkRequests <- e:
	default: // it asks again after chunk_request_timeout
	}
	return nil
}

// serveChunk runs once the last chunk has left, so that a peer holds one at a time.
func (g *guest) serveChunk(to *link, request p2p.Envelope) {
	if s := to.standing(); s != trusted {
		// The budget sees a chunk only once it is loaded and encoded.
		g.n.chunkTurn[s].Lock()
		defer g.n.chunkTurn[s].Unlock()
	}
	defer func() {
		// As the switch does for what it delivers.
		if cause := recover(); cause != nil {
			to.conn.close(fmt.Errorf("serving a chunk: %v", cause))
		}
	}()
	if to.guestPeer.IsRunning() {
		g.Reactor.Receive(request)
	}
}

// decodeAs decodes a message of a reactor's type, and unwraps it.
func decodeAs(kind proto.Message, body []byte) (proto.Message, error) {
	message := proto.Clone(kind)
	into, ok := message.(untrusted.Message)
	if !ok {
		return nil, fmt.Errorf("%T has no decoder", kind)
	}
	if err := limits.Decode(body, into); err != nil {
		return nil, err
	}
	if wrapper, ok := message.(p2p.Unwrapper); ok {
		return wrapper.Unwrap()
	}
	return message, nil
}

// sendAsGuest queues a reactor's message on links, and reports whether any took it.
func (n *Network) sendAsGuest(e p2p.Envelope, links ...*link) (queued bool) {
	ch, ok := n.guestChannel(e.ChannelID)
	message := e.Message
	if inner, wraps := message.(p2p.Wrapper); wraps {
		message = inner.Wrap()
	}
	body, err := proto.Marshal(message)
	if !ok || err != nil {
		n.logger.Error("Not sending a message", "channel", e.ChannelID, "known", ok, "err", err)
		return false
	}
	if !n.fits(ch, body) {
		return false
	}
	p := newParcel(&pb.Frame{Body: body})
	for _, l := range links {
		switch e.Message.(type) {
		case *ssproto.SnapshotsRequest, *ssproto.ChunkRequest:
			l.asked.Store(true)
		}
		if (n.libp2p || hasChannel(l.conn.peer, e.ChannelID)) && n.enqueue(nil, l, ch, p) {
			queued = true
		}
	}
	return queued
}

func (n *Network) guestChannel(id byte) (Channel, bool) {
	for _, g := range n.guests {
		if ch, ok := g.channels[id]; ok {
			return ch, true
		}
	}
	return 0, false
}

// guestPeer is a link as CometBFT's reactors see it. Sending never blocks.
type guestPeer struct {
	p2p.Peer
	n    *Network
	link *link
}

func (p *guestPeer) Send(e p2p.Envelope) bool    { return p.n.sendAsGuest(e, p.link) }
func (p *guestPeer) TrySend(e p2p.Envelope) bool { return p.Send(e) }
func (p *guestPeer) Quit() <-chan struct{}       { return p.link.closing }

func (p *guestPeer) IsRunning() bool {
	select {
	case <-p.link.closing:
		return false
	default:
		return true
	}
}
