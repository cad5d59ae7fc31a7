package network

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/pex"
	p2pproto "github.com/cometbft/cometbft/proto/tendermint/p2p"

	"github.com/linsbft/linsbft/node/internal/network/tlspeer"
)

// socketKey is where a peer keeps its *socket.
const socketKey = "linsbft.socket"

// arrival is a connection in CometBFT's handshake. socket is nil unless it is plain TCP.
type arrival struct {
	conn   net.Conn
	socket *socket
}

// arrivals holds connections until their peers appear. The key is the very address value that a
// connection returns, which tells apart two connections to one address.
type arrivals struct {
	mu      sync.Mutex
	waiting map[net.Addr]arrival
	// sweepAt is the size at which those whose handshake failed are next removed.
	sweepAt int
}

func (a *arrivals) add(c arrival) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.waiting == nil {
		a.waiting = map[net.Addr]arrival{}
	}
	if len(a.waiting) >= a.sweepAt {
		maps.DeleteFunc(a.waiting, func(_ net.Addr, c arrival) bool { return c.socket == nil || c.socket.closed() })
		a.sweepAt = 2*len(a.waiting) + maxDials
	}
	a.waiting[c.conn.RemoteAddr()] = c
}

func (a *arrivals) take(address net.Addr) (arrival, bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c, found := a.waiting[address]
	delete(a.waiting, address)
	return c, found
}

// prepareTLS follows the last AddReactor.
func (t *tcpTransport) prepareTLS() error {
	config := t.n.config
	identity, err := tlspeer.NewIdentity(config.NodeKey.PrivKey)
	if err != nil {
		return err
	}
	t.tls = tlspeer.Config{
		Identity: identity, SendRate: config.Node.P2P.SendRate, RecvRate: config.Node.P2P.RecvRate, Metrics: config.Metrics,
		Receive: t.receive,
		Fail:    func(peer *tlspeer.Peer, err error) { t.sw.StopPeerForError(peer, err) },
	}
	for _, reactor := range t.sw.Reactors() {
		t.tls.Channels = append(t.tls.Channels, reactor.GetChannels()...)
	}
	slices.SortFunc(t.tls.Channels, func(a, b *p2p.ChannelDescriptor) int { return int(a.ID) - int(b.ID) })
	return nil
}

// upgrade moves a peer to TLS if it listed that in CometBFT's handshake, which is authenticated.
func (t *tcpTransport) upgrade(peer p2p.Peer) p2p.Peer {
	c, found := t.arrivals.take(peer.RemoteAddr())
	if !found {
		_ = peer.CloseConn() // it has closed already
		return peer
	}
	if hasChannel(peer, tlsID) {
		peer = tlspeer.New(&t.tls, peer, c.conn)
		peer.SetLogger(t.sw.Logger.With("peer", peer.SocketAddr()))
	}
	peer.Set(socketKey, c.socket)
	return peer
}

func (t *tcpTransport) receive(from *tlspeer.Peer, id byte, data []byte) error {
	if id != pex.PexChannel {
		t.n.receive(from, id, data)
		return nil
	}
	message, err := decodeAs(&p2pproto.Message{}, data)
	if err != nil {
		return fmt.Errorf("%w: a message of peer exchange does not decode: %w", tlspeer.ErrViolation, err)
	}
	t.exchange.Receive(p2p.Envelope{Src: from, ChannelID: id, Message: message})
	return nil
}
