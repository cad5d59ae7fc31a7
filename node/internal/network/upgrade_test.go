package network

import (
	"net"
	"strings"
	"testing"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/pex"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/node/internal/network/tlspeer"
)

func TestPeersGoOnInTLSWithinTheirRates(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3)
	a, quick, slow := nodes[0], nodes[1], nodes[2]
	slow.p2p.RecvRate = 2000
	a.dials(quick, slow)
	startAll(nodes, nodes)
	a.awaitPeers(2)
	fourMinutes := strings.Repeat("x", 480_000)
	a.Broadcast(Consensus, []byte("short"))
	a.Broadcast(Consensus, []byte(fourMinutes))
	slow.inbox[Consensus].await(t, "short")
	quick.inbox[Consensus].await(t, fourMinutes)

	peer := a.Switch().Peers().Get(quick.id())
	require.IsType(t, &tlspeer.Peer{}, peer)
	require.True(t, peer.IsOutbound())
	require.Equal(t, "127.0.0.1", peer.RemoteIP().String())
	eventually(t, "the bytes to show in the status", func() bool { return peer.Status().SendMonitor.Bytes > int64(len(fourMinutes)) })
	require.Empty(t, slow.inbox[Consensus].matching(fourMinutes))
}

// startCometBFT runs CometBFT's own switch with peer exchange in a node's place.
func (n *testNode) startCometBFT(config *pex.ReactorConfig, known ...*testNode) {
	info := p2p.DefaultNodeInfo{
		DefaultNodeID: n.id(), ListenAddr: n.hostPort(), Network: testChain, Moniker: "seed", Channels: []byte{pex.PexChannel},
	}
	ours, err := New(n.config)
	require.NoError(n.t, err)
	info.ProtocolVersion = ours.nodeInfo.ProtocolVersion
	transport := p2p.NewMultiplexTransport(info, *n.config.NodeKey, p2p.MConnConfig(n.p2p))
	require.NoError(n.t, transport.Listen(*n.netAddress()))
	book, sw := pex.NewAddrBook(n.p2p.AddrBookFile(), false), p2p.NewSwitch(n.p2p, transport)
	for _, other := range known {
		require.NoError(n.t, book.AddAddress(other.netAddress(), other.netAddress()))
	}
	sw.SetAddrBook(book)
	sw.SetNodeInfo(info)
	sw.AddReactor(pexReactorName, pex.NewReactor(book, config))
	require.NoError(n.t, sw.Start())
	n.t.Cleanup(func() {
		require.NoError(n.t, transport.Close())
		require.NoError(n.t, sw.Stop())
		book.(interface{ Wait() }).Wait()
	})
}

func (n *testNode) netAddress() *p2p.NetAddress {
	address, err := p2p.NewNetAddressString(n.dialString())
	require.NoError(n.t, err)
	return address
}

func TestSeedsOfEitherEngineHandOutAddresses(t *testing.T) {
	t.Parallel()
	for _, engine := range []string{"cometbft", "linsbft"} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			nodes := newPublicNodes(t, 3)
			newcomer, seed, known := nodes[0], nodes[1], nodes[2]
			known.start(nil)
			if engine == "cometbft" {
				seed.startCometBFT(&pex.ReactorConfig{SeedMode: true}, known)
			} else {
				seed.p2p.SeedMode = true
				seed.start(nil)
				require.NoError(t, seed.transport.(*tcpTransport).book.AddAddress(known.netAddress(), known.netAddress()))
			}
			newcomer.p2p.Seeds, newcomer.p2p.MaxNumOutboundPeers = seed.dialString(), 2
			newcomer.start(nil)
			eventually(t, "the address", func() bool { return newcomer.transport.(*tcpTransport).book.HasAddress(known.netAddress()) })
		})
	}
}

func TestFailedHandshakesAreForgottenAndOthersKept(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	var a arrivals
	arrive := func() net.Conn {
		conn, err := net.Dial("tcp", listener.Addr().String())
		require.NoError(t, err)
		far, err := listener.Accept()
		require.NoError(t, err)
		t.Cleanup(func() { _ = far.Close() })
		s, err := tuneSocket(conn)
		require.NoError(t, err)
		a.add(arrival{conn, s})
		return conn
	}
	slow := arrive()
	defer slow.Close()
	for range 3 * maxDials {
		require.NoError(t, arrive().Close())
	}
	require.Less(t, len(a.waiting), 2*maxDials)
	c, found := a.take(slow.RemoteAddr())
	require.True(t, found)
	require.Same(t, slow, c.conn)
}

func TestAFailedTLSHandshakeIsNamed(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3)
	ours, wrong, other := nodes[0], nodes[1], nodes[2]
	theirs, err := New(wrong.config)
	require.NoError(t, err)
	theirs.transport.(*tcpTransport).tls.Identity, err = tlspeer.NewIdentity(other.config.NodeKey.PrivKey)
	require.NoError(t, err)
	require.NoError(t, theirs.Start())
	t.Cleanup(theirs.Stop)
	ours.dials(wrong)
	ours.start(nil)
	ours.awaitLog("the TLS handshake failed: it shows the key of node " + string(other.id()))
	require.Empty(t, ours.Peers())
}
