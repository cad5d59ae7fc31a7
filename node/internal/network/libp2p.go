package network

import (
	"errors"
	"fmt"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/internal/comet"
)

// Libp2p is CometBFT's QUIC stack. Package libp2p has it, since v0.38 does not.
type Libp2p interface {
	// ID returns the node's id under libp2p.
	ID(nodeKey crypto.PrivKey) (p2p.ID, error)
	Open(HostConfig) (Host, error)
}

// HostConfig is what a [Host] works with.
type HostConfig struct {
	P2P      *cfg.P2PConfig
	NodeKey  crypto.PrivKey
	NodeInfo p2p.NodeInfo
	Reactors map[string]p2p.Reactor
	Metrics  *p2p.Metrics
	Logger   log.Logger
}

// Host is a libp2p host with its switch.
type Host interface {
	Switch
	Start() error
	Close()
	// Alive reports false for a connection whose loss the switch has missed.
	Alive(p2p.Peer) bool
}

type libp2pTransport struct{ host Host }

func newLibp2pTransport(n *Network, reactors map[string]p2p.Reactor) (*libp2pTransport, error) {
	config := n.config.Node.P2P
	if config.SeedMode {
		return nil, errors.New("p2p.seed_mode does not work with libp2p, which has no peer exchange")
	}
	if config.PersistentPeers != "" || config.Seeds != "" {
		comet.Warn(n.logger, "libp2p ignores p2p.persistent_peers and p2p.seeds; it dials p2p.libp2p.bootstrap_peers")
	}
	host, err := n.config.Libp2p.Open(HostConfig{
		P2P: config, NodeKey: n.config.NodeKey.PrivKey, NodeInfo: n.nodeInfo, Reactors: reactors,
		Metrics: n.config.Metrics, Logger: quietLogger{Logger: n.logger},
	})
	if err != nil {
		return nil, fmt.Errorf("starting libp2p: %w", err)
	}
	return &libp2pTransport{host}, nil
}

func (t *libp2pTransport) start() error                 { return t.host.Start() }
func (t *libp2pTransport) stop()                        { t.host.Close() }
func (t *libp2pTransport) switcher() Switch             { return t.host }
func (t *libp2pTransport) alive(peer p2p.Peer) bool     { return t.host.Alive(peer) }
func (*libp2pTransport) upgrade(peer p2p.Peer) p2p.Peer { return peer }

// The switch queues what it has read without limit, and cannot hold a sender back. So a peer with
// more than its floor waiting is disconnected when all peers' together pass the limit for its kind.
const (
	queuedFloorBytes       = 512 << 10
	maxQueuedStrangerBytes = 24 << 20
	maxQueuedTrustedBytes  = 256 << 20
)

var errQueueFull = errors.New("it sends faster than this node can read")

func queuedBytes(data []byte) int64 { return int64(len(data) + parcelOverhead) }

// admitQueued counts a message into libp2p's queue. Over TCP there is none.
func (n *Network) admitQueued(peer p2p.Peer, data []byte) error {
	if !n.libp2p {
		return nil
	}
	c := n.connectionOf(peer)
	if c == nil {
		return errClosed
	}
	limit := int64(maxQueuedStrangerBytes)
	if l := c.link.Load(); l != nil && l.standing() == trusted {
		limit = maxQueuedTrustedBytes
	}
	if own, all := c.queued.Add(queuedBytes(data)), n.queued.Add(queuedBytes(data)); own > queuedFloorBytes && all > limit {
		n.leaveQueue(c, data)
		return errQueueFull
	}
	return nil
}

// leaveQueue undoes admitQueued. The connection is nil if it has ended since.
func (n *Network) leaveQueue(c *connection, data []byte) {
	if !n.libp2p {
		return
	}
	n.queued.Add(-queuedBytes(data))
	if c != nil {
		c.queued.Add(-queuedBytes(data))
	}
}
