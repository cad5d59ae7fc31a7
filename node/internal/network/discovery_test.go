package network

import (
	"strings"
	"testing"

	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"
)

// newPublicNodes configures nodes that gossip announcements. They have no
// outbound slots, so PEX dials nobody and every new link is the dialer's.
func newPublicNodes(t *testing.T, count int) []*testNode {
	nodes := newNodes(t, count)
	for _, n := range nodes {
		n.p2p.PexReactor, n.p2p.MaxNumOutboundPeers = true, 0
	}
	return nodes
}

func TestValidatorsFindEachOtherBeyondPeerLimits(t *testing.T) {
	t.Parallel()
	nodes := newPublicNodes(t, 5)
	validators, newcomer, hub := nodes[:3], nodes[3], nodes[4]
	for _, n := range nodes[:4] {
		n.p2p.MaxNumInboundPeers = 0
		n.dials(hub)
	}
	startAll(nodes, validators)
	for _, n := range validators {
		n.awaitPeers(3)
	}
	newcomer.awaitPeers(1)
	awaitQuiet(t, nodes)
	require.Equal(t, []p2p.ID{hub.id()}, newcomer.Peers(), "a full node dials no validators")

	// The hub hears of the new member first, when the others would still ignore it.
	hub.SetValidators(keysOf(nodes[:4]))
	awaitQuiet(t, nodes)
	for _, n := range nodes[:4] {
		n.SetValidators(keysOf(nodes[:4]))
	}
	newcomer.awaitPeers(4)
	eventually(t, "its address to spread", func() bool { return validators[0].announced(newcomer) == newcomer.hostPort() })
}

func TestStrangerPastTheInboundLimitIsRefused(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 4)
	a, first, second, unconditional := nodes[0], nodes[1], nodes[2], nodes[3]
	a.p2p.MaxNumInboundPeers, a.p2p.UnconditionalPeerIDs = 1, string(unconditional.id())
	for _, n := range nodes[1:] {
		n.dials(a)
	}
	startAll([]*testNode{first, a}, nil)
	a.awaitPeers(1)
	startAll(nodes[2:], nil)
	second.awaitLog("Lost a peer")
	a.awaitPeers(2)
	require.ElementsMatch(t, []p2p.ID{first.id(), unconditional.id()}, a.Peers())
}

func TestPrivateValidatorsStayPrivate(t *testing.T) {
	t.Parallel()
	nodes := newPublicNodes(t, 4)
	public, withoutPEX, listed, sentry := nodes[0], nodes[1], nodes[2], nodes[3]
	validators := nodes[:3]
	withoutPEX.p2p.PexReactor = false
	sentry.p2p.PrivatePeerIDs = string(listed.id())
	for _, n := range validators {
		n.dials(sentry)
	}
	startAll(nodes, validators)
	sentry.awaitPeers(3)
	awaitQuiet(t, nodes)
	requireDelivery(t, nodes, validators, "private")

	require.Equal(t, public.hostPort(), sentry.announced(public))
	require.Empty(t, sentry.announced(withoutPEX))
	for _, private := range []*testNode{withoutPEX, listed} {
		require.Empty(t, public.announced(private))
		require.Empty(t, private.announced(public))
		require.Equal(t, []p2p.ID{sentry.id()}, private.Peers())
	}
	book := sentry.transport.(*tcpTransport).book
	eventually(t, "the public address", func() bool { return book.Size() > 0 })
	for _, address := range book.GetSelection() {
		require.Equal(t, public.id(), address.ID)
	}
}

func TestAddressIsRetracted(t *testing.T) {
	t.Parallel()
	nodes := newPublicNodes(t, 3)
	validator, hub, follower := nodes[0], nodes[1], nodes[2]
	validator.dials(hub)
	follower.dials(hub)
	startAll(nodes, nodes[:1])
	eventually(t, "the address", func() bool { return follower.announced(validator) != "" })
	validator.Stop()
	config, p2pConfig := *validator.config.Node, *validator.p2p
	p2pConfig.PexReactor = false
	config.P2P, validator.config.Node = &p2pConfig, &config
	validator.start(nodes[:1])
	eventually(t, "its retraction", func() bool { return follower.announced(validator) == "" })
}

func TestDialable(t *testing.T) {
	id := strings.Repeat("ab", p2p.IDByteLength)
	for address, want := range map[string]struct{ loose, strict bool }{
		"203.0.113.5:26656": {true, true},
		"10.0.0.1:26656":    {true, false},
		"127.0.0.1:26656":   {true, false},
		"[::1]:26656":       {true, false},
		"0.0.0.0:26656":     {},
		"169.254.0.1:26656": {},
		"224.0.0.1:26656":   {},
		"203.0.113.5:0":     {},
		"localhost:26656":   {},
		"":                  {},
	} {
		require.Equal(t, want.loose, dialable(id, address, false) != nil, address)
		require.Equal(t, want.strict, dialable(id, address, true) != nil, address)
	}
	require.Nil(t, dialable("not an id", "203.0.113.5:26656", false))
}
