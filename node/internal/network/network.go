// Package network connects a node to its peers and carries messages between
// validators, directly or through relays. It runs as one reactor on CometBFT's
// TCP or libp2p switch. docs/networking.md describes its behaviour.
package network

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/internal/comet"
	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// Address is a validator's address.
type Address = [20]byte

// Message is a body that arrived on a channel.
type Message struct {
	Peer p2p.ID
	// Relayed means that Peer only passed the message on. [Network.Blame] knows whom to punish.
	Relayed bool
	author  Address
	// Stranger means that Peer is neither a validator nor named in the configuration.
	Stranger bool
	// Body may be kept but not changed: it can be queued for other peers.
	Body []byte
}

// Handler consumes one channel. Its methods may call the Network, except Stop.
type Handler interface {
	// Receive runs on the peer's goroutine and may block for back-pressure,
	// which holds up all of that peer's channels. It never precedes PeerUp, but
	// a last call may overlap PeerDown.
	Receive(Message)
	// PeerUp and PeerDown alternate for each peer and must return promptly.
	PeerUp(p2p.ID)
	PeerDown(p2p.ID)
}

// Config holds what a Network needs. Node, NodeKey and ChainID are required.
type Config struct {
	Node    *cfg.Config
	NodeKey *p2p.NodeKey
	// ValidatorKey need not be in the validator set, and may be nil.
	ValidatorKey Signer
	// VotingKeys may be nil, and then only consensus keys count.
	VotingKeys VotingKeys
	ChainID    string
	// GenesisParams is the canonical text of the linsbft genesis parameters.
	// Peers whose text differs are refused.
	GenesisParams string
	// AppVersion, TxIndex and Version go into NodeInfo.
	AppVersion uint64
	TxIndex    bool
	Version    string
	// FilterPeer asks the application about a peer if filter_peers is set.
	FilterPeer func(path string) error
	// UplinkRate is in bytes per second, or zero if it is unknown.
	UplinkRate int64
	// Reactors are further CometBFT reactors. They see a peer once it has completed the hello.
	Reactors map[string]p2p.Reactor
	// Libp2p is required if p2p.libp2p.enabled is set.
	Libp2p  Libp2p
	Metrics *p2p.Metrics
	Logger  log.Logger
}

// Switch is what this package and CometBFT's RPC ask of either switch.
type Switch interface {
	Peers() p2p.IPeerSet
	DialPeerWithAddress(*p2p.NetAddress) error
	DialPeersAsync(addresses []string) error
	StopPeerForError(peer p2p.Peer, reason any)
	IsPeerUnconditional(p2p.ID) bool
	AddPersistentPeers(addresses []string) error
	AddUnconditionalPeerIDs(ids []string) error
	AddPrivatePeerIDs(ids []string) error
}

// transport is what differs between CometBFT's two switches.
type transport interface {
	start() error
	stop()
	switcher() Switch
	// alive reports false for a connection whose loss the switch has missed.
	alive(p2p.Peer) bool
	// upgrade returns what is to stand for a peer that the switch is about to start.
	upgrade(p2p.Peer) p2p.Peer
}

// Network is a node's connection to the others. It is safe for concurrent use.
type Network struct {
	config    Config
	logger    log.Logger
	libp2p    bool
	nodeInfo  p2p.DefaultNodeInfo
	hello     atomic.Pointer[pb.Hello]
	self      Address
	handlers  [channelCount]Handler
	transport transport
	policy    *policy
	dialer    *dialer
	uplink    uplink
	expected  expectations
	budget    budget
	// queued counts the bytes that libp2p has read and not yet delivered.
	queued atomic.Int64
	// Strangers of each standing take turns to have a message in pieces delivered, and to have a chunk loaded.
	deliveryTurn, chunkTurn [trusted]sync.Mutex

	guests        []*guest
	guestChannels []channelSpec

	height     atomic.Int64
	advancedAt atomic.Pointer[time.Time]
	listening  atomic.Bool
	// changed wakes maintain when a peer, a route or an address has changed.
	changed chan struct{}
	quit    chan struct{}
	workers sync.WaitGroup

	mu          sync.RWMutex
	stopped     bool
	connections map[p2p.Peer]*connection
	table       *table
}

// New assembles the transport that the configuration asks for.
func New(config Config) (*Network, error) {
	if config.Node == nil || config.NodeKey == nil || config.ChainID == "" {
		return nil, errors.New("the network needs a configuration, a node key and a chain id")
	}
	if err := checkUplinkRate(config.UplinkRate); err != nil {
		return nil, err
	}
	if config.Logger == nil {
		config.Logger = log.NewNopLogger()
	}
	if config.Metrics == nil {
		config.Metrics = p2p.NopMetrics()
	}
	n := &Network{
		config:      config,
		logger:      config.Logger,
		libp2p:      comet.Libp2pEnabled(config.Node.P2P),
		uplink:      uplink{stated: config.UplinkRate, turn: make(chan struct{}, 1)},
		changed:     make(chan struct{}, 1),
		quit:        make(chan struct{}),
		connections: map[p2p.Peer]*connection{},
	}
	if n.libp2p && config.Libp2p == nil {
		return nil, errors.New("p2p.libp2p.enabled is set, but this program has no libp2p")
	}
	if config.ValidatorKey != nil {
		copy(n.self[:], config.ValidatorKey.PubKey().Address())
	}
	n.advancedAt.Store(new(time.Now()))
	n.table = newTable(n.self)
	n.table.timed = n.changed
	n.dialer = newDialer(n)

	var err error
	if n.policy, err = newPolicy(config.Node.P2P); err != nil {
		return nil, err
	}
	if err := n.Rekey(); err != nil {
		return nil, err
	}
	reactors, err := n.reactors()
	if err != nil {
		return nil, err
	}
	if n.nodeInfo, err = n.makeNodeInfo(reactors); err != nil {
		return nil, err
	}
	if n.libp2p {
		n.transport, err = newLibp2pTransport(n, reactors)
	} else {
		n.transport, err = newTCPTransport(n, reactors)
	}
	if err != nil {
		return nil, err
	}
	return n, nil
}

// Handle sets the consumer of a channel. Call it before Start. A channel
// without one is still relayed.
func (n *Network) Handle(ch Channel, handler Handler) {
	n.handlers[ch] = handler
}

// Start listens, starts the reactors and begins to dial. After an error the
// Network is stopped.
func (n *Network) Start() error {
	if err := n.transport.start(); err != nil {
		n.Stop()
		return fmt.Errorf("starting the peer-to-peer network: %w", err)
	}
	n.listening.Store(true)
	n.workers.Go(n.maintain)
	n.workers.Go(n.patrol)
	return nil
}

// Stop closes every connection and waits for the last PeerDown. It may be
// called more than once, and without Start.
func (n *Network) Stop() {
	n.mu.Lock()
	stopped := n.stopped
	n.stopped = true
	n.mu.Unlock()
	if stopped {
		return
	}
	n.listening.Store(false)
	close(n.quit)
	n.transport.stop()
	n.workers.Wait()
}

// SetValidators says whom to keep routes to and accept announcements from.
func (n *Network) SetValidators(keys []crypto.PubKey) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.table.setValidators(keys, time.Now())
	n.forgetRetired()
	for _, l := range n.table.links {
		n.adopt(l.announcement)
	}
	signal(n.changed)
}

// SetHeight records the executed ABCI height, which peers learn with the next
// message that goes to them.
func (n *Network) SetHeight(height int64) {
	if n.height.Swap(height) != height {
		n.advancedAt.Store(new(time.Now()))
	}
}

// Stalled reports that the chain is stuck. Relayed routes move to another next
// hop where there is one, since the present one may be discarding messages.
func (n *Network) Stalled() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.table.rotate(time.Now())
}

// Drop disconnects a peer that misbehaved and refuses it for a while. It never blocks.
func (n *Network) Drop(id p2p.ID, reason error) {
	n.mu.RLock()
	l := n.table.links[id]
	n.mu.RUnlock()
	if l == nil {
		n.policy.ban(id, false)
		return
	}
	n.punish(l.conn, reason)
}

// Peers returns the peers that have completed the hello.
func (n *Network) Peers() []p2p.ID {
	n.mu.RLock()
	defer n.mu.RUnlock()
	ids := make([]p2p.ID, 0, len(n.table.links))
	for id := range n.table.links {
		ids = append(ids, id)
	}
	return ids
}

func (n *Network) links() []*link {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return slices.Collect(maps.Values(n.table.links))
}

// Reachable reports whether there is a route to a validator. A node counts as
// able to reach itself.
func (n *Network) Reachable(validator Address) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.isSelf(validator) || len(n.table.nextHops(validator)) > 0
}

// IsValidator reports whether this node's key is in the set last given to SetValidators.
func (n *Network) IsValidator() bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.table.routes[n.self] != nil
}

// NearestValidators returns the other validators that can be reached, nearest
// first and in random order among equals.
func (n *Network) NearestValidators() []Address {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.table.nearest()
}

// Held returns the bytes of all messages that wait to be sent or delivered.
func (n *Network) Held() int64 { return int64(n.budget.inUse()) + n.queued.Load() }

// Switch returns the switch, for CometBFT's RPC.
func (n *Network) Switch() Switch { return n.transport.switcher() }

// NodeInfo returns what this node tells peers about itself.
func (n *Network) NodeInfo() p2p.NodeInfo { return n.nodeInfo }

// Listeners describes the listening address in the form that /net_info uses.
func (n *Network) Listeners() []string {
	return []string{"Listener(@" + n.config.Node.P2P.ExternalAddress + ")"}
}

// IsListening reports whether the network is running.
func (n *Network) IsListening() bool { return n.listening.Load() }

func (n *Network) isSelf(validator Address) bool {
	return n.config.ValidatorKey != nil && validator == n.self
}

// discovers reports whether this node exchanges addresses with its peers.
func (n *Network) discovers() bool { return n.config.Node.P2P.PexReactor && !n.libp2p }

func (n *Network) stopping() bool {
	select {
	case <-n.quit:
		return true
	default:
		return false
	}
}

// maintain ends hold-downs and dials. It sleeps until one of those is due or something has changed.
func (n *Network) maintain() {
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for {
		now := time.Now()
		n.mu.Lock()
		next := n.table.expire(now)
		n.mu.Unlock()
		if !n.libp2p {
			next = sooner(next, n.dialer.dialDue(now))
		}
		// Each pass looks at every peer, so a run of changes shares one.
		select {
		case <-time.After(maintenanceInterval):
		case <-n.quit:
			return
		}
		if timer.Stop(); !next.IsZero() {
			timer.Reset(time.Until(next))
		}
		select {
		case <-timer.C:
		case <-n.changed:
		case <-n.quit:
			return
		}
	}
}

// sooner returns the earlier of two times, of which zero means never.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// patrol looks, for all peers at once, for what no event reports.
func (n *Network) patrol() {
	ticker := time.NewTicker(patrolInterval)
	defer ticker.Stop()
	gauge := comet.QueueGauge(n.config.Metrics)
	for {
		select {
		case <-ticker.C:
		case <-n.quit:
			return
		}
		now := time.Now()
		n.tellHeight(now)
		n.mu.RLock()
		connections := slices.Collect(maps.Values(n.connections))
		n.mu.RUnlock()
		for _, c := range connections {
			if l := c.link.Load(); l != nil {
				l.assembler.expire(&n.budget, now)
				reportQueue(l, gauge)
			}
			// A message can come before the switch lists its peer.
			if now.Sub(c.began) >= patrolInterval/2 && c.peer.IsRunning() && !n.transport.alive(c.peer) {
				c.close(errClosed)
			}
		}
	}
}

// reportQueue keeps the metric that CometBFT's own connection would.
func reportQueue(l *link, gauge func(p2p.ID, int)) {
	if l.conn.tls == nil {
		return
	}
	messages := 0
	for _, queue := range l.lanes {
		messages += queue.length()
	}
	gauge(l.id, messages)
}
