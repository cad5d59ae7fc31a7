package network

import (
	"fmt"
	"net"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/pex"
	p2pproto "github.com/cometbft/cometbft/proto/tendermint/p2p"

	"github.com/linsbft/linsbft/internal/comet"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/network/tlspeer"
)

const (
	// seedLinger is how long a node in seed mode keeps a peer that it dialled.
	seedLinger = 28 * time.Hour
)

// tcpTransport is CometBFT's default stack of handshake, address book and PEX. Between
// LinSBFT nodes, TLS then takes over the socket.
type tcpTransport struct {
	n         *Network
	listen    *p2p.NetAddress
	multiplex *p2p.MultiplexTransport
	book      pex.AddrBook
	sw        *tcpSwitch
	exchange  *discreetPEX
	tls       tlspeer.Config
	arrivals  arrivals
}

func newTCPTransport(n *Network, reactors map[string]p2p.Reactor) (*tcpTransport, error) {
	config := *n.config.Node.P2P
	// hasRoomFor applies the operator's limit, once the hello shows who is a validator.
	config.MaxNumInboundPeers += len(splitList(config.UnconditionalPeerIDs)) + validatorSlots
	t := &tcpTransport{n: n, book: pex.NewAddrBook(config.AddrBookFile(), config.AddrBookStrict)}
	var err error
	if t.listen, err = p2p.NewNetAddressString(p2p.IDAddressString(n.nodeInfo.ID(), config.ListenAddress)); err != nil {
		return nil, fmt.Errorf("p2p.laddr: %w", err)
	}
	advertised, err := n.nodeInfo.NetAddress()
	if err != nil {
		return nil, fmt.Errorf("p2p.external_address: %w", err)
	}
	t.book.SetLogger(quietLogger{Logger: n.logger})
	t.book.AddOurAddress(t.listen)
	t.book.AddOurAddress(advertised)
	t.book.AddPrivateIDs(splitList(config.PrivatePeerIDs))

	t.multiplex = p2p.NewMultiplexTransport(n.nodeInfo, *n.config.NodeKey, p2p.MConnConfig(&config))
	filters := []p2p.ConnFilterFunc{t.admitSocket}
	if !config.AllowDuplicateIP {
		filters = append(filters, p2p.ConnDuplicateIPFilter())
	}
	p2p.MultiplexTransportConnFilters(filters...)(t.multiplex)
	p2p.MultiplexTransportMaxIncomingConnections(config.MaxNumInboundPeers)(t.multiplex)

	sw := p2p.NewSwitch(&config, t.multiplex, p2p.WithMetrics(n.config.Metrics),
		p2p.SwitchPeerFilters(func(_ p2p.IPeerSet, peer p2p.Peer) error { return n.filterID(peer.ID()) }))
	sw.SetLogger(quietLogger{Logger: n.logger, hideErrors: true})
	sw.SetNodeInfo(n.nodeInfo)
	sw.SetNodeKey(n.config.NodeKey)
	sw.SetAddrBook(t.book)
	t.sw = &tcpSwitch{Switch: sw, n: n}
	for name, reactor := range reactors {
		sw.AddReactor(name, reactor)
	}
	if n.discovers() {
		t.addPEX()
	}
	return t, t.prepareTLS()
}

func (t *tcpTransport) addPEX() {
	config := t.n.config.Node.P2P
	exchange := pex.NewReactor(t.book, &pex.ReactorConfig{
		Seeds:                        splitList(config.Seeds),
		SeedMode:                     config.SeedMode,
		SeedDisconnectWaitPeriod:     seedLinger,
		PersistentPeersMaxDialPeriod: config.PersistentPeersMaxDialPeriod,
	})
	exchange.SetLogger(quietLogger{Logger: t.n.logger})
	t.exchange = &discreetPEX{Reactor: exchange, book: t.book}
	t.sw.AddReactor(pexReactorName, t.exchange)
	// On v0.38 it keeps the bare switch, and so counts validators towards max_num_outbound_peers.
	comet.OfferSwitch(exchange.SetSwitch, t.sw)
}

// admitSocket is the only place where the transport shows us its sockets.
func (t *tcpTransport) admitSocket(_ p2p.ConnSet, conn net.Conn, _ []net.IP) error {
	if err := t.n.filterAddress(conn.RemoteAddr()); err != nil {
		return err
	}
	s, err := tuneSocket(conn)
	if err != nil {
		t.n.logger.Debug("Cannot tune a socket", "address", conn.RemoteAddr(), "reason", err)
	}
	t.arrivals.add(arrival{conn, s})
	return nil
}

func (t *tcpTransport) start() error {
	if t.n.discovers() {
		if err := t.loadBook(); err != nil {
			return err
		}
	}
	if err := t.multiplex.Listen(*t.listen); err != nil {
		return fmt.Errorf("p2p.laddr: %w", err)
	}
	return t.sw.Start()
}

// loadBook turns the address book's panic over a damaged file into an error.
func (t *tcpTransport) loadBook() (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the address book %s is damaged and may be deleted: %v", t.n.config.Node.P2P.AddrBookFile(), cause)
		}
	}()
	return t.book.Start()
}

func (t *tcpTransport) stop() {
	// Each of these fails only if it is not running, as after a failed start.
	_ = t.multiplex.Close()
	_ = t.sw.Stop()
	if t.book.IsRunning() {
		_ = t.book.Stop()
	}
	// The book saves itself in the background as it stops.
	if saver, ok := t.book.(interface{ Wait() }); ok {
		saver.Wait()
	}
}

func (t *tcpTransport) switcher() Switch { return t.sw }

// alive catches the survivor of two simultaneous connections, which the switch
// may forget when it removes the other by their common id.
func (t *tcpTransport) alive(peer p2p.Peer) bool { return t.sw.Peers().Get(peer.ID()) == peer }

// tcpSwitch is the switch as RPC and PEX see it. Persistent and unconditional
// peers live in our policy, because the switch's lists cannot change safely.
type tcpSwitch struct {
	*p2p.Switch
	n *Network
}

// AddPersistentPeers implements p2p.Switcher.
func (s *tcpSwitch) AddPersistentPeers(addresses []string) error {
	defer signal(s.n.changed)
	return s.n.policy.addAddresses(s.n.policy.persistent, addresses)
}

// AddUnconditionalPeerIDs implements p2p.Switcher.
func (s *tcpSwitch) AddUnconditionalPeerIDs(ids []string) error {
	return s.n.policy.addIDs(s.n.policy.unconditional, ids)
}

// AddPrivatePeerIDs implements p2p.Switcher.
func (s *tcpSwitch) AddPrivatePeerIDs(ids []string) error {
	if err := s.n.policy.addIDs(s.n.policy.private, ids); err != nil {
		return err
	}
	return s.Switch.AddPrivatePeerIDs(ids)
}

// IsPeerPersistent implements p2p.Switcher.
func (s *tcpSwitch) IsPeerPersistent(address *p2p.NetAddress) bool {
	return s.n.policy.isPersistent(address.ID)
}

// IsPeerUnconditional implements p2p.Switcher.
func (s *tcpSwitch) IsPeerUnconditional(id p2p.ID) bool { return s.n.policy.isUnconditional(id) }

// NumPeers implements p2p.Switcher. It leaves out validators and configured
// peers, which do not count towards the limits.
func (s *tcpSwitch) NumPeers() (outbound, inbound, dialing int) {
	_, _, dialing = s.Switch.NumPeers()
	dialing = max(0, dialing-s.n.dialer.inProgress())
	s.n.mu.RLock()
	defer s.n.mu.RUnlock()
	outbound, inbound = s.n.countStrangers()
	return outbound, inbound, dialing
}

// discreetPEX keeps peers that run with pex = false out of the address book,
// from which their addresses would be handed to anyone who asks.
type discreetPEX struct {
	*pex.Reactor
	book pex.AddrBook
}

// FilterMsgBytes implements p2p.MsgBytesFilter. CometBFT's seeds speak this channel, so
// it has no frames, and the switch decodes what has passed here.
func (*discreetPEX) FilterMsgBytes(_ byte, _ p2p.Peer, data []byte) error {
	return limits.Decode(data, &p2pproto.Message{})
}

// AddPeer implements p2p.Reactor.
func (r *discreetPEX) AddPeer(peer p2p.Peer) {
	if !hasChannel(peer, pex.PexChannel) {
		r.book.RemoveAddress(peer.SocketAddr())
		return
	}
	if peer.IsOutbound() && hasChannel(peer, controlID) {
		// The book refuses private and, if it is strict, unroutable addresses.
		if r.book.AddAddress(peer.SocketAddr(), peer.SocketAddr()) == nil {
			r.book.MarkGood(peer.ID())
		}
	}
	r.Reactor.AddPeer(peer)
}
