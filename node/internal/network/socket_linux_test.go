package network

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestSocketsAreTunedAtBothEnds(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2)
	nodes[0].dials(nodes[1])
	startAll(nodes, nodes)
	for i, n := range nodes {
		n.awaitPeers(1)
		n.mu.RLock()
		s := n.table.links[nodes[1-i].id()].conn.socket
		n.mu.RUnlock()
		require.NotNil(t, s)
		require.NoError(t, s.raw.Control(func(fd uintptr) {
			timeout, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
			require.NoError(t, err)
			require.EqualValues(t, deadAfter.Milliseconds(), timeout)
		}))
		eventually(t, "the kernel's counts", func() bool {
			state, known := s.state()
			return known && state.acked > 1000 && state.pending == 0
		})
	}
}

func TestASlowStrangerIsNoSlowUplinkWhileThereAreOtherPeers(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3)
	ours, upstream, stranger := nodes[0], nodes[1], nodes[2]
	ours.config.UplinkRate = 1 << 40 // so that only the test takes samples
	stranger.p2p.RecvRate = 2000
	ours.dials(upstream)
	stranger.dials(ours)
	upstream.start(nil)
	ours.start(nil)
	stranger.start(nil)
	ours.awaitPeers(2)
	require.True(t, ours.SendPeer(stranger.id(), Txs, make([]byte, 8<<20)))
	var s sample
	eventually(t, "the socket to fill", func() bool {
		s = ours.sampleSockets(time.Now().Add(time.Second))
		return s.pending >= busyBytes
	})
	require.Zero(t, s.delay)

	upstream.Stop()
	ours.awaitPeers(1)
	eventually(t, "the stranger to count", func() bool {
		ours.links()[0].sentTxsAt.Store(time.Now().UnixNano()) // however slowly the test runs
		return ours.sampleSockets(time.Now().Add(time.Second)).delay > maxQueueDelay
	})
}
