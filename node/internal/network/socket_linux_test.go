package network

import (
	"testing"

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
