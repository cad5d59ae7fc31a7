// Package tlspeer carries a peer's messages over TLS 1.3. It takes over the socket
// after CometBFT's handshake, in place of the padded and multiplexed connection.
package tlspeer

import (
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/libs/cmap"
	"github.com/cometbft/cometbft/libs/service"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/conn"
)

const (
	// sendTimeout is how long Send waits for room, as in CometBFT.
	sendTimeout = 10 * time.Second
	// maxQueued is how many messages may wait after Send.
	maxQueued = 4
	// messageType labels all traffic in the metrics, since this layer does not look inside.
	messageType = "v1_Frame"
)

// Config is what all of a node's peers share.
type Config struct {
	Identity *Identity
	// Channels lists what may be received. Only the id, priority and RecvMessageCapacity count.
	Channels []*p2p.ChannelDescriptor
	// SendRate and RecvRate are in bytes per second for each peer. Zero lifts them.
	SendRate, RecvRate int64
	Metrics            *p2p.Metrics
	// Receive runs on the peer's goroutine. data is good only until it returns. An error ends the connection.
	Receive func(from *Peer, channel byte, data []byte) error
	// Fail is called at most once for a peer, and must stop it.
	Fail func(*Peer, error)
}

// Peer is a p2p.Peer. It does nothing until Run.
type Peer struct {
	service.BaseService
	config *Config

	info                 p2p.NodeInfo
	address              *p2p.NetAddress
	ip                   net.IP
	outbound, persistent bool
	created              time.Time
	data                 *cmap.CMap
	removalFailed        atomic.Bool

	socket         *socket
	tls            *tls.Conn
	channels       map[byte]*channel
	sent, received meter
	queue          chan queued
	// A writer needs turn, and a writer of bulk needs bulkTurn first. So an urgent one waits for one write of bulk at most.
	// They are channels because those serve in order. The handshake holds turn until it is done.
	turn, bulkTurn chan struct{}
	failOnce       sync.Once
}

var _ p2p.Peer = (*Peer)(nil)

// New replaces a peer that the switch has not started. raw is the socket under it.
func New(config *Config, old p2p.Peer, raw net.Conn) *Peer {
	p := &Peer{
		config: config, info: old.NodeInfo(), address: old.SocketAddr(), ip: old.RemoteIP(),
		outbound: old.IsOutbound(), persistent: old.IsPersistent(), created: time.Now(), data: cmap.NewCMap(),
		socket:   &socket{Conn: raw},
		channels: map[byte]*channel{},
		sent:     newMeter(config.SendRate, config.Metrics.MessageSendBytesTotal.With("message_type", messageType)),
		received: newMeter(config.RecvRate, config.Metrics.MessageReceiveBytesTotal.With("message_type", messageType)),
		queue:    make(chan queued, maxQueued),
		turn:     make(chan struct{}, 1),
		bulkTurn: make(chan struct{}, 1),
	}
	p.BaseService = *service.NewBaseService(nil, "Peer", p)
	p.turn <- struct{}{}
	for _, d := range config.Channels {
		p.channels[d.ID] = newChannel(d, p.ID(), config.Metrics)
	}
	if p.outbound {
		p.tls = tls.Client(p.socket, config.Identity.towards(p.ID()))
	} else {
		p.tls = tls.Server(p.socket, config.Identity.towards(p.ID()))
	}
	return p
}

// Run begins the handshake and returns. Call it once the switch lists the peer:
// the switch forgets peers by id, so a failing duplicate would take the other with it.
func (p *Peer) Run() {
	go func() {
		if err := p.handshake(); err != nil {
			p.fail(handshakeError(err))
			return
		}
		<-p.turn
		go p.drainQueue()
		p.fail(p.read(p.tls))
	}()
}

func (p *Peer) fail(err error) { p.failOnce.Do(func() { p.config.Fail(p, err) }) }

// OnStop implements service.Service.
func (p *Peer) OnStop() { _ = p.CloseConn() }

// CloseConn closes the socket, and not TLS, whose farewell could block.
func (p *Peer) CloseConn() error { return p.socket.Close() }

// Status is what /net_info shows.
func (p *Peer) Status() conn.ConnectionStatus {
	status := conn.ConnectionStatus{Duration: time.Since(p.created), SendMonitor: p.sent.monitor.Status(), RecvMonitor: p.received.monitor.Status()}
	for _, d := range p.config.Channels {
		status.Channels = append(status.Channels, conn.ChannelStatus{
			ID: d.ID, Priority: d.Priority, SendQueueCapacity: 1, SendQueueSize: int(p.channels[d.ID].waiting.Load()),
		})
	}
	return status
}

func (p *Peer) String() string { return fmt.Sprintf("Peer{%v %v}", p.RemoteAddr(), p.ID()) }

// ID implements p2p.Peer.
func (p *Peer) ID() p2p.ID { return p.info.ID() }

// RemoteIP implements p2p.Peer.
func (p *Peer) RemoteIP() net.IP { return p.ip }

// RemoteAddr implements p2p.Peer.
func (p *Peer) RemoteAddr() net.Addr { return p.socket.RemoteAddr() }

// SocketAddr implements p2p.Peer.
func (p *Peer) SocketAddr() *p2p.NetAddress { return p.address }

// IsOutbound implements p2p.Peer.
func (p *Peer) IsOutbound() bool { return p.outbound }

// IsPersistent implements p2p.Peer.
func (p *Peer) IsPersistent() bool { return p.persistent }

// NodeInfo implements p2p.Peer.
func (p *Peer) NodeInfo() p2p.NodeInfo { return p.info }

// Set implements p2p.Peer.
func (p *Peer) Set(key string, value any) { p.data.Set(key, value) }

// Get implements p2p.Peer.
func (p *Peer) Get(key string) any { return p.data.Get(key) }

// SetRemovalFailed implements p2p.Peer.
func (p *Peer) SetRemovalFailed() { p.removalFailed.Store(true) }

// GetRemovalFailed implements p2p.Peer.
func (p *Peer) GetRemovalFailed() bool { return p.removalFailed.Load() }
