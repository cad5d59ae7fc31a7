package network

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cometbft/cometbft/lp2p"
	"github.com/cometbft/cometbft/p2p"
)

// libp2pTransport is CometBFT's QUIC stack. It dials its bootstrap peers itself.
type libp2pTransport struct {
	host *lp2p.Host
	sw   *lp2p.Switch
}

func newLibp2pTransport(n *Network, reactors map[string]p2p.Reactor) (*libp2pTransport, error) {
	config := n.config.Node.P2P
	if config.SeedMode {
		return nil, errors.New("p2p.seed_mode does not work with libp2p, which has no peer exchange")
	}
	if config.PersistentPeers != "" || config.Seeds != "" {
		n.logger.Warn("libp2p ignores p2p.persistent_peers and p2p.seeds; it dials p2p.libp2p.bootstrap_peers")
	}
	logger := quietLogger{Logger: n.logger}
	host, err := lp2p.NewHost(config, n.config.NodeKey.PrivKey, logger)
	if err != nil {
		return nil, fmt.Errorf("starting libp2p: %w", err)
	}
	var named []lp2p.SwitchReactor
	for _, name := range slices.Sorted(maps.Keys(reactors)) {
		named = append(named, lp2p.SwitchReactor{Name: name, Reactor: reactors[name]})
	}
	sw, err := lp2p.NewSwitch(n.nodeInfo, host, named, n.config.Metrics, logger)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("starting libp2p: %w", err), host.Close())
	}
	return &libp2pTransport{host: host, sw: sw}, nil
}

func (t *libp2pTransport) start() error { return t.sw.Start() }

func (t *libp2pTransport) stop() {
	// Each of these fails only if it is not running.
	_ = t.sw.Stop()
	_ = t.host.Close()
}

func (t *libp2pTransport) switcher() p2p.Switcher { return t.sw }

// alive asks the host, because the switch notices a lost peer only when a send fails.
func (t *libp2pTransport) alive(peer p2p.Peer) bool {
	p, ok := peer.(*lp2p.Peer)
	return ok && len(t.host.Network().ConnsToPeer(p.AddrInfo().ID)) > 0
}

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
