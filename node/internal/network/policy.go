package network

import (
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net"
	"strings"
	"sync"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/p2p"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/linsbft/linsbft/internal/comet"
)

const (
	banTime = time.Minute
	// trustedBanTime is short, because the chain may need that peer.
	trustedBanTime = 5 * time.Second
	logSilence     = time.Minute
	// maxRemembered bounds the lists of banned peers and of logged refusals.
	maxRemembered = 4096
)

var errBanned = errors.New("it was dropped a short while ago")

// policy holds what the operator said about particular peers, and who is banned.
type policy struct {
	mu sync.Mutex
	// persistent keeps addresses as text, so that each dial looks the name up again.
	persistent, seeds      map[p2p.ID]string
	unconditional, private map[p2p.ID]bool
	bannedUntil, loggedAt  *simplelru.LRU[p2p.ID, time.Time]
}

func newPolicy(config *cfg.P2PConfig) (*policy, error) {
	p := &policy{
		persistent:    map[p2p.ID]string{},
		seeds:         map[p2p.ID]string{},
		unconditional: map[p2p.ID]bool{},
		private:       map[p2p.ID]bool{},
	}
	var err error
	if p.bannedUntil, err = simplelru.NewLRU[p2p.ID, time.Time](maxRemembered, nil); err != nil {
		return nil, err
	}
	if p.loggedAt, err = simplelru.NewLRU[p2p.ID, time.Time](maxRemembered, nil); err != nil {
		return nil, err
	}
	if comet.Libp2pEnabled(config) {
		return p, nil
	}
	in := func(key string, err error) error {
		if err != nil {
			return fmt.Errorf("p2p.%s: %w", key, err)
		}
		return nil
	}
	return p, errors.Join(
		in("persistent_peers", p.addAddresses(p.persistent, splitList(config.PersistentPeers))),
		in("seeds", p.addAddresses(p.seeds, splitList(config.Seeds))),
		in("unconditional_peer_ids", p.addIDs(p.unconditional, splitList(config.UnconditionalPeerIDs))),
		in("private_peer_ids", p.addIDs(p.private, splitList(config.PrivatePeerIDs))),
	)
}

func splitList(list string) []string {
	var items []string
	for item := range strings.SplitSeq(list, ",") {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

func (p *policy) addAddresses(to map[p2p.ID]string, addresses []string) error {
	for _, address := range addresses {
		// A name that does not resolve yet may do so by the time that it is dialled.
		if _, err := p2p.NewNetAddressString(address); err != nil && !errors.As(err, &p2p.ErrNetAddressLookup{}) {
			return fmt.Errorf("%q is not of the form id@host:port: %w", address, err)
		}
		id, _, _ := strings.Cut(address, "@")
		if _, bare, ok := strings.Cut(id, "://"); ok {
			id = bare
		}
		p.mu.Lock()
		to[p2p.ID(id)] = address
		p.mu.Unlock()
	}
	return nil
}

func (p *policy) addIDs(to map[p2p.ID]bool, ids []string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, id := range ids {
		if raw, err := hex.DecodeString(id); err != nil || len(raw) != p2p.IDByteLength {
			return fmt.Errorf("%q is not a node id of %d hexadecimal digits", id, 2*p2p.IDByteLength)
		}
		to[p2p.ID(strings.ToLower(id))] = true
	}
	return nil
}

func (p *policy) persistentPeers() map[p2p.ID]string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.persistent)
}

func (p *policy) isPersistent(id p2p.ID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.persistent[id] != ""
}

func (p *policy) isSeed(id p2p.ID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.seeds[id] != ""
}

func (p *policy) isUnconditional(id p2p.ID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.unconditional[id]
}

func (p *policy) isPrivate(id p2p.ID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.private[id]
}

func (p *policy) ban(id p2p.ID, trusted bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if trusted || p.persistent[id] != "" {
		p.bannedUntil.Add(id, time.Now().Add(trustedBanTime))
	} else if until, _ := p.bannedUntil.Peek(id); time.Now().After(until) {
		// A repeated Drop finds the link gone, and must not lengthen a short ban.
		p.bannedUntil.Add(id, time.Now().Add(banTime))
	}
}

func (p *policy) isBanned(id p2p.ID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	until, _ := p.bannedUntil.Peek(id)
	return time.Now().Before(until)
}

// shouldLog reports true at most once in each logSilence for a peer.
func (p *policy) shouldLog(id p2p.ID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if at, _ := p.loggedAt.Peek(id); time.Since(at) < logSilence {
		return false
	}
	p.loggedAt.Add(id, time.Now())
	return true
}

func (n *Network) filterAddress(address net.Addr) error {
	if n.stopping() {
		// A dial can outlast Stop, and the application with it.
		return errClosed
	}
	return n.askApplication("/p2p/filter/addr/" + address.String())
}

func (n *Network) filterID(id p2p.ID) error {
	switch {
	case n.stopping():
		// A stopped switch would leave the connection open.
		return errClosed
	case n.policy.isBanned(id):
		return errBanned
	}
	return n.askApplication("/p2p/filter/id/" + string(id))
}

func (n *Network) askApplication(path string) error {
	if !n.config.Node.FilterPeers || n.config.FilterPeer == nil {
		return nil
	}
	if err := n.config.FilterPeer(path); err != nil {
		return fmt.Errorf("the application refused %s: %w", path, err)
	}
	return nil
}
