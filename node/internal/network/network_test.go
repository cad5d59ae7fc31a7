package network

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/evidence"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

func TestDirectPeers(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2)
	a, b := nodes[0], nodes[1]
	mesh(nodes)
	startAll(nodes, nodes)
	a.awaitPeers(1)
	require.True(t, a.Reachable(b.address()))
	require.True(t, a.IsValidator())
	require.Equal(t, []Address{b.address()}, a.NearestValidators())

	a.SetHeight(41)
	largest := strings.Repeat("c", MaxConsensusBytes)
	a.Send(b.address(), Consensus, []byte(largest))
	a.Broadcast(Txs, []byte("batch"))
	require.True(t, a.SendPeer(b.id(), Sync, []byte("block")))
	require.False(t, b.inbox[Consensus].await(t, largest).Relayed)
	require.Equal(t, Message{Peer: a.id(), Body: []byte("batch")}, b.inbox[Txs].await(t, "batch"))
	b.inbox[Sync].await(t, "block")
	state := b.Switch().Peers().Get(a.id()).Get(types.PeerStateKey).(evidence.PeerState)
	require.EqualValues(t, 42, state.GetHeight())

	b.Stop()
	require.Equal(t, []string{"up " + string(a.id()), "down " + string(a.id())}, b.inbox[Sync].history())
	require.Empty(t, b.log.String(), "an uneventful run logs nothing")
	a.awaitPeers(0)
	require.False(t, a.Reachable(b.address()))
	require.False(t, a.SendPeer(b.id(), Sync, nil))
}

func TestOversizedMessageIsNotSent(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2)
	nodes[0].dials(nodes[1])
	startAll(nodes, nodes)
	nodes[0].awaitPeers(1)
	require.False(t, nodes[0].SendPeer(nodes[1].id(), Consensus, make([]byte, MaxConsensusBytes+1)))
	nodes[0].awaitLog("too large")
}

// requireDelivery checks that each validator's broadcast reaches every node
// once, and that its messages reach every other validator.
func requireDelivery(t *testing.T, nodes, validators []*testNode, tag string) {
	t.Helper()
	for i, from := range validators {
		body, end := fmt.Sprint(tag, " broadcast ", i), fmt.Sprint(tag, " end ", i)
		from.Broadcast(Consensus, []byte(body))
		from.Broadcast(Consensus, []byte(end))
		for _, to := range nodes {
			if to == from {
				continue
			}
			to.inbox[Consensus].await(t, end)
			require.Len(t, to.inbox[Consensus].matching(body), 1)
			if slices.Contains(validators, to) {
				vote := fmt.Sprint(tag, " vote ", i, to.id())
				from.Send(to.address(), Consensus, []byte(vote))
				require.Equal(t, !from.hasPeer(to), to.inbox[Consensus].await(t, vote).Relayed)
			}
		}
		require.Empty(t, from.inbox[Consensus].matching(body))
	}
}

func TestValidatorsBehindSentries(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 7)
	validators, sentries, follower := nodes[:2], nodes[2:6], nodes[6]
	validators[0].dials(sentries[0], sentries[1])
	validators[1].dials(sentries[2], sentries[3])
	sentries[0].dials(sentries[2])
	sentries[1].dials(sentries[3])
	follower.dials(sentries[0])
	startAll(nodes, validators)
	for i, count := range []int{2, 2, 3, 2, 2, 2, 1} {
		nodes[i].awaitPeers(count)
	}
	awaitQuiet(t, nodes)
	requireDelivery(t, nodes, validators, "first")

	batch, err := (&mempoolpb.Batch{Version: BatchVersion, HandOver: true}).Marshal()
	require.NoError(t, err)
	follower.Send(validators[1].address(), Txs, batch)
	require.True(t, validators[1].inbox[Txs].await(t, string(batch)).Relayed)
	for _, sentry := range sentries {
		require.Empty(t, sentry.inbox[Txs].matching(string(batch)), "a relay does not consume it")
	}

	sentries[2].Stop()
	rest := slices.Delete(slices.Clone(nodes), 4, 5)
	awaitQuiet(t, rest)
	requireDelivery(t, rest, validators, "second")
}

func TestRingSurvivesABreak(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 7)
	for i, n := range nodes {
		n.dials(nodes[(i+1)%len(nodes)])
	}
	startAll(nodes, nodes)
	for _, n := range nodes {
		n.awaitPeers(2)
	}
	awaitQuiet(t, nodes)
	requireDelivery(t, nodes, nodes, "whole")

	nodes[0].Stop()
	awaitQuiet(t, nodes[1:])
	requireDelivery(t, nodes[1:], nodes[1:], "broken")
}

func TestDeadValidatorIsForgottenAndComesBack(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 6)
	mesh(nodes)
	startAll(nodes, nodes)
	for _, n := range nodes {
		n.awaitPeers(5)
	}
	awaitQuiet(t, nodes)
	dead, rest := nodes[0], nodes[1:]
	dead.Stop()
	awaitQuiet(t, rest)
	for _, n := range rest {
		require.False(t, n.Reachable(dead.address()))
	}

	settled := updatesSent(rest)
	for i, n := range rest {
		n.SetHeight(int64(i + 1))
		n.Send(dead.address(), Consensus, []byte("vote"))
		n.Stalled()
	}
	requireDelivery(t, rest, rest, "without")
	require.Equal(t, settled, updatesSent(rest), "a steady mesh sends no updates")
	for _, n := range rest {
		require.Empty(t, n.inbox[Consensus].matching("vote"))
	}

	// It dials nobody, so the others must.
	dead.start(nodes)
	dead.awaitPeers(5)
}

func TestSimultaneousDialsEndInOneLink(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 4)
	startAll(nodes, nodes)
	for _, n := range nodes {
		for _, other := range nodes {
			require.NoError(t, n.Switch().AddPersistentPeers([]string{other.dialString()}))
			address, err := p2p.NewNetAddressString(other.dialString())
			require.NoError(t, err)
			if other != n {
				// Collisions are the point, so errors are expected.
				go func() { _ = n.Switch().DialPeerWithAddress(address) }()
			}
		}
	}
	eventually(t, "a full mesh that delivers", func() bool {
		for i, n := range nodes {
			n.Broadcast(Consensus, fmt.Append(nil, i))
		}
		for i := range nodes {
			for j, to := range nodes {
				direct := func(m Message) bool { return !m.Relayed }
				if i != j && !slices.ContainsFunc(to.inbox[Consensus].matching(fmt.Sprint(i)), direct) {
					return false
				}
			}
		}
		return true
	})
}

func TestTwinsBothReceive(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3)
	a, twins := nodes[0], nodes[1:]
	twins[1].config.ValidatorKey = twins[0].config.ValidatorKey
	a.dials(twins...)
	startAll(nodes, nodes[:2])
	a.awaitPeers(2)
	a.Send(twins[0].address(), Consensus, []byte("vote"))
	for i, twin := range twins {
		twin.inbox[Consensus].await(t, "vote")
		twin.Broadcast(Consensus, fmt.Append(nil, "proposal", i))
		a.inbox[Consensus].await(t, fmt.Sprint("proposal", i))
	}
}

func TestDifferentGenesisParametersAreNamedOnBothSides(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2)
	nodes[1].config.GenesisParams = "mode=compatible"
	nodes[0].dials(nodes[1])
	startAll(nodes, nodes)
	for _, n := range nodes {
		n.awaitLog("genesis parameters differ")
		require.Contains(t, n.log.String(), "mode=compatible")
		require.Contains(t, n.log.String(), testParams)
		require.Empty(t, n.inbox[Consensus].history())
	}
}

func TestDropRefusesThePeer(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2)
	a, b := nodes[0], nodes[1]
	b.dials(a)
	startAll(nodes, nodes[:1])
	a.awaitPeers(1)
	a.Drop(b.id(), errors.New("it sent a bad share"))
	a.awaitLog("it sent a bad share")
	eventually(t, "two more dials", func() bool {
		b.dialer.mu.Lock()
		defer b.dialer.mu.Unlock()
		return b.dialer.targets[a.id()].handshakes >= 3
	})
	require.Equal(t, []string{"up " + string(b.id()), "down " + string(b.id())}, a.inbox[Consensus].history())
}

func TestApplicationFiltersPeers(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3)
	a, welcome, unwelcome := nodes[0], nodes[1], nodes[2]
	var addresses, refusals atomic.Int32
	a.config.Node.FilterPeers = true
	a.config.FilterPeer = func(path string) error {
		if strings.HasPrefix(path, "/p2p/filter/addr/127.0.0.1:") {
			addresses.Add(1)
		}
		if path == "/p2p/filter/id/"+string(unwelcome.id()) {
			refusals.Add(1)
			return errors.New("no")
		}
		return nil
	}
	a.dials(welcome, unwelcome)
	startAll(nodes, nodes)
	eventually(t, "both answers", func() bool { return a.hasPeer(welcome) && refusals.Load() > 0 })
	require.False(t, a.hasPeer(unwelcome))
	require.GreaterOrEqual(t, addresses.Load(), int32(2))
}

func TestBadConfigurationIsNamed(t *testing.T) {
	t.Parallel()
	for key, spoil := range map[string]func(*cfg.P2PConfig){
		"p2p.persistent_peers":       func(c *cfg.P2PConfig) { c.PersistentPeers = "127.0.0.1:1" },
		"p2p.seeds":                  func(c *cfg.P2PConfig) { c.Seeds = "abc@127.0.0.1:1" },
		"p2p.private_peer_ids":       func(c *cfg.P2PConfig) { c.PrivatePeerIDs = "abc" },
		"p2p.unconditional_peer_ids": func(c *cfg.P2PConfig) { c.UnconditionalPeerIDs = "xyz" },
		"p2p.laddr":                  func(c *cfg.P2PConfig) { c.ListenAddress = "tcp://127.0.0.1" },
	} {
		n := newNodes(t, 1)[0]
		spoil(n.p2p)
		_, err := New(n.config)
		require.ErrorContains(t, err, key)
	}
}

func TestFailedStartIsAnError(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3)
	nodes[0].start(nil)
	nodes[1].p2p.ListenAddress = nodes[0].p2p.ListenAddress
	nodes[2].p2p.PexReactor = true
	require.NoError(t, os.WriteFile(nodes[2].p2p.AddrBookFile(), []byte("{"), 0o600))
	for i, cause := range []string{"p2p.laddr", "is damaged"} {
		network, err := New(nodes[i+1].config)
		require.NoError(t, err)
		require.ErrorContains(t, network.Start(), cause)
		require.False(t, network.IsListening())
	}
}
