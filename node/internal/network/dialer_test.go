package network

import (
	"net"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// hears gives n a validator's next announcement.
func (n *testNode) hears(validator *testNode, node p2p.ID, address string) {
	n.t.Helper()
	n.mu.RLock()
	at := time.Unix(0, n.table.routes[validator.address()].announcement.GetTime()+1)
	n.mu.RUnlock()
	a, err := signAnnouncement(validator.config.ValidatorKey, testChain, node, address, at)
	require.NoError(n.t, err)
	require.NoError(n.t, n.receiveAnnouncements([]*pb.Announcement{a}))
}

// newIdleValidators assembles the first without starting it, so that a test makes the dialer's passes.
func newIdleValidators(t *testing.T) (a, other *testNode) {
	t.Helper()
	nodes := newNodes(t, 2)
	a = nodes[0]
	a.p2p.PexReactor = true
	var err error
	a.Network, err = New(a.config)
	require.NoError(t, err)
	t.Cleanup(a.Stop)
	a.SetValidators(keysOf(nodes))
	return a, nodes[1]
}

// silentAddress takes connections and says nothing.
func silentAddress(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, listener.Close()) })
	return listener.Addr().String()
}

func freshID() p2p.ID { return p2p.PubKeyToID(ed25519.GenPrivKey().PubKey()) }

func TestNewNodeIDsEarnAValidatorNoMoreDials(t *testing.T) {
	t.Parallel()
	a, fickle := newIdleValidators(t)
	address, now := silentAddress(t), time.Now()
	for range 2 * maxDials {
		a.hears(fickle, freshID(), address)
		a.dialer.dialDue(now)
		now = now.Add(yieldTime)
		a.dialer.dialDue(now)
		require.LessOrEqual(t, a.dialer.inProgress(), 1)
	}
}

func TestAnnouncementTakesOverWhenThePauseEnds(t *testing.T) {
	t.Parallel()
	a, moved := newIdleValidators(t)
	address, now := silentAddress(t), time.Now()
	before, after, pauseEnd := freshID(), freshID(), now.Add(maxRedialInterval)
	a.dialer.targets[before] = &target{next: pauseEnd}
	a.hears(moved, before, address)
	a.dialer.dialDue(now)
	for id, address := range map[p2p.ID]string{before: "", after: address} {
		a.hears(moved, id, address)
		require.Equal(t, pauseEnd, a.dialer.dialDue(now))
		require.Contains(t, a.dialer.targets, before)
	}
	a.hears(moved, after, address)
	a.dialer.dialDue(pauseEnd)
	require.Contains(t, a.dialer.targets, after)
	require.NotContains(t, a.dialer.targets, before)
}

func TestAnnouncementsCannotPileUpLinks(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 4)
	a, fickle, first, second := nodes[0], nodes[1], nodes[2], nodes[3]
	a.p2p.PexReactor = true
	startAll([]*testNode{a, first, second}, nodes[:2])
	a.hears(fickle, first.id(), first.hostPort())
	eventually(t, "the first dial to end", func() bool { return a.hasPeer(first) && a.dialer.inProgress() == 0 })
	a.dialer.mu.Lock()
	a.dialer.targets[first.id()].next = time.Time{} // spares the test the pause
	a.dialer.mu.Unlock()
	a.hears(fickle, second.id(), second.hostPort())
	eventually(t, "only the node that is announced now", func() bool { return a.hasPeer(second) && !a.hasPeer(first) })
}

func TestStoppedNetworkAsksTheApplicationNothing(t *testing.T) {
	t.Parallel()
	a := newNodes(t, 1)[0]
	a.config.Node.FilterPeers = true
	a.config.FilterPeer = func(path string) error {
		t.Errorf("asked about %s", path)
		return errClosed
	}
	a.start(nil)
	a.Stop()
	// Stop does not wait for dials.
	id := freshID()
	a.dialer.dial(id, &target{}, string(id)+"@"+silentAddress(t))
}

func TestAZoneCannotHideAnotherAddress(t *testing.T) {
	id := string(freshID())
	address := "[::1%://" + id + "@127.0.0.1:2://]:1"
	hidden, err := p2p.NewNetAddressString(id + "@" + address)
	require.NoError(t, err)
	require.Equal(t, "127.0.0.1:2", hidden.DialString())
	require.Nil(t, dialable(id, address, false))
}

func TestAnnouncementsCannotCrowdOutAConfiguredAddress(t *testing.T) {
	addresses := []string{"configured", "a", "b", "c", "d"}
	for attempts := range 10 {
		picked := (&target{attempts: attempts}).pick(addresses, true)
		require.Equal(t, attempts%2 == 0, picked == "configured")
	}
}
