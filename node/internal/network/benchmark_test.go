package network

import (
	"fmt"
	"testing"

	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"
)

// doorbell signals each message and each new peer.
type doorbell chan struct{}

func (d doorbell) Receive(Message) { d <- struct{}{} }
func (d doorbell) PeerUp(p2p.ID)   { d <- struct{}{} }
func (doorbell) PeerDown(p2p.ID)   {}

// BenchmarkTransfer sends one message at a time over loopback, and counts what both nodes allocate.
func BenchmarkTransfer(b *testing.B) {
	nodes, bell := newNodes(b, 2), make(doorbell, 1)
	mesh(nodes)
	receiver, err := New(nodes[0].config)
	require.NoError(b, err)
	receiver.Handle(Sync, bell)
	require.NoError(b, receiver.Start())
	defer receiver.Stop()
	defer receiver.Expect(nodes[1].id())()
	nodes[1].start(nil)
	<-bell
	nodes[1].awaitPeers(1)
	for _, length := range []int{200, 16 << 10, 4 << 20} {
		body := make([]byte, length)
		b.Run(fmt.Sprint(length), func(b *testing.B) {
			b.SetBytes(int64(length))
			b.ReportAllocs()
			for b.Loop() {
				require.True(b, nodes[1].SendPeer(nodes[0].id(), Sync, body))
				<-bell
			}
		})
	}
}
