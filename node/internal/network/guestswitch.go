package network

import (
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/p2p"
)

// newGuestSwitch returns the switch as CometBFT's reactors see it: they broadcast through it, and have
// it drop peers. Those of v0.38 take nothing but a real switch, so this is one that never starts.
func (n *Network) newGuestSwitch() *p2p.Switch {
	sw := p2p.NewSwitch(n.config.Node.P2P, noTransport{})
	closer := &linkCloser{}
	closer.BaseReactor = *p2p.NewBaseReactor("closer", closer)
	sw.AddReactor("closer", closer)
	_ = sw.Peers().(*p2p.PeerSet).Add(everyone{n: n}) // fails only for a second peer of that id
	return sw
}

// noTransport is enough for a switch that neither listens nor dials.
type noTransport struct{ p2p.Transport }

func (noTransport) Cleanup(p2p.Peer) {}

// everyone is that switch's one peer, so a broadcast is encoded and held once for all links.
type everyone struct {
	p2p.Peer
	n *Network
}

func (everyone) ID() p2p.ID                    { return "everyone" }
func (everyone) GetRemovalFailed() bool        { return false }
func (p everyone) Send(e p2p.Envelope) bool    { return p.n.sendAsGuest(e, p.n.links()...) }
func (p everyone) TrySend(e p2p.Envelope) bool { return p.Send(e) }

// linkCloser learns from that switch why a reactor drops a peer.
type linkCloser struct{ p2p.BaseReactor }

// RemovePeer implements p2p.Reactor.
func (*linkCloser) RemovePeer(peer p2p.Peer, reason any) {
	if p, ok := peer.(*guestPeer); ok {
		p.link.conn.close(errors.New(fmt.Sprint(reason)))
	}
}

// Stop, SetRemovalFailed and IsPersistent keep that switch from acting on the peer under the link.
func (*guestPeer) Stop() error        { return nil }
func (*guestPeer) SetRemovalFailed()  {}
func (*guestPeer) IsPersistent() bool { return false }
