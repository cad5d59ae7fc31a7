// Package libp2p runs the network on CometBFT's QUIC stack, which dials its bootstrap peers itself.
// CometBFT v0.38 lacks that stack, so neither package network nor its tests may import this one.
package libp2p

import (
	"errors"
	"maps"
	"slices"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/lp2p"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/node/internal/network"
)

// Stack implements [network.Libp2p].
type Stack struct{}

// ID implements [network.Libp2p].
func (Stack) ID(nodeKey crypto.PrivKey) (p2p.ID, error) {
	id, err := lp2p.IDFromPrivateKey(nodeKey)
	return p2p.ID(id.String()), err
}

// Open implements [network.Libp2p].
func (Stack) Open(c network.HostConfig) (network.Host, error) {
	h, err := lp2p.NewHost(c.P2P, c.NodeKey, c.Logger)
	if err != nil {
		return nil, err
	}
	var named []lp2p.SwitchReactor
	for _, name := range slices.Sorted(maps.Keys(c.Reactors)) {
		named = append(named, lp2p.SwitchReactor{Name: name, Reactor: c.Reactors[name]})
	}
	sw, err := lp2p.NewSwitch(c.NodeInfo, h, named, c.Metrics, c.Logger)
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return host{sw, h}, nil
}

type host struct {
	*lp2p.Switch
	host *lp2p.Host
}

func (h host) Close() {
	// Each of these fails only if it is not running.
	_ = h.Stop()
	_ = h.host.Close()
}

// Alive asks the host, because the switch notices a lost peer only when a send fails.
func (h host) Alive(peer p2p.Peer) bool {
	p, ok := peer.(*lp2p.Peer)
	return ok && len(h.host.Network().ConnsToPeer(p.AddrInfo().ID)) > 0
}
