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

func (*libp2pTransport) socket(p2p.Peer) *socket { return nil }
