package network

import (
	"errors"
	"slices"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/pex"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// inject sends a message past the sender's own checks, once the link is up.
func (n *testNode) inject(to *testNode, id byte, message proto.Message) {
	n.t.Helper()
	// The hello can end before the switch lists the peer.
	eventually(n.t, "the link", func() bool { return n.hasPeer(to) && to.hasPeer(n) && n.Switch().Peers().Has(to.id()) })
	require.True(n.t, n.Switch().Peers().Get(to.id()).Send(p2p.Envelope{ChannelID: id, Message: message}))
}

func TestMalformedMessagesDropThePeer(t *testing.T) {
	t.Parallel()
	victim := newPublicNodes(t, 1)[0]
	victim.start([]*testNode{victim})
	own := victim.address()
	forged := &pb.Announcement{Validator: own[:], NodeId: string(victim.id()), Address: victim.hostPort(), Time: 1}
	consensus := channels[Consensus].id
	for cause, bad := range map[string]struct {
		id      byte
		message proto.Message
	}{
		"has 3 bytes":             {consensus, &pb.Frame{To: []byte("abc")}},
		"without proving":         {consensus, &pb.Frame{Origin: own[:]}},
		"both a broadcast":        {channels[Txs].id, &pb.Frame{Origin: own[:], To: own[:]}},
		"passed on 64 times":      {consensus, &pb.Frame{To: own[:], Hops: maxCost}},
		"has no address":          {consensus, &pb.Frame{Hops: 1}},
		"has no author":           {consensus, &pb.Frame{To: own[:], Hops: 1}},
		"has no seal":             {consensus, &pb.Frame{Body: []byte{0, 1}, Origin: own[:], To: own[:], Hops: 1}},
		"did not seal":            {consensus, &pb.Frame{Body: []byte{7, 0, 1}, Origin: own[:], To: own[:], Hops: 1}},
		"is not relayed":          {channels[Sync].id, &pb.Frame{To: own[:], Hops: 1}},
		"exceeds available":       {consensus, &pb.Frame{Body: make([]byte, pieceBytes+frameOverhead)}},
		"a route costs":           {controlID, &pb.Control{Routes: []*pb.Route{{Validator: own[:], Cost: maxCost + 1}}}},
		"has a bad signature":     {controlID, &pb.Control{Announcements: []*pb.Announcement{forged}}},
		"changed its session":     {controlID, &pb.Control{Hello: &pb.Hello{Session: 2}}},
		"has 0 bytes, not 20":     {controlID, &pb.Control{Announcements: []*pb.Announcement{{}}}},
		"over the limit of 419":   {consensus, &pb.Frame{Piece: &pb.Piece{Total: MaxConsensusBytes + 1}}},
		"of only 32768 bytes":     {consensus, &pb.Frame{Piece: &pb.Piece{Total: pieceBytes}}},
		"has no piece 2":          {consensus, &pb.Frame{Piece: &pb.Piece{Total: 2 * pieceBytes, Index: 2}}},
		"65536 bytes has 0 bytes": {consensus, &pb.Frame{Piece: &pb.Piece{Total: 2 * pieceBytes}}},
		"a frame does not decode": {consensus, &pb.Announcement{Time: 1, Signature: []byte{1}}},
		"would decode to":         {controlID, &pb.Control{Announcements: slices.Repeat([]*pb.Announcement{{}}, 30_000)}},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			attacker := newNodes(t, 1)[0]
			attacker.dials(victim)
			attacker.start(nil)
			attacker.inject(victim, bad.id, bad.message)
			victim.awaitLog(cause)
			attacker.awaitLog("Lost a peer")
		})
	}
}

func TestBroadcastFromOffThePathIsIgnored(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3)
	victim, validator, stranger := nodes[0], nodes[1], nodes[2]
	victim.dials(validator, stranger)
	startAll(nodes, nodes[:2])
	victim.awaitPeers(2)
	frame, err := validator.seal(nil, []byte("replayed"))
	require.NoError(t, err)
	frame.Hops = 1
	stranger.inject(victim, channels[Consensus].id, frame)
	stranger.inject(victim, channels[Consensus].id, &pb.Frame{Body: []byte("end")})
	victim.inbox[Consensus].await(t, "end")
	require.Empty(t, victim.inbox[Consensus].matching("replayed"))
}

func TestARelayCannotBeFramed(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 6)
	victim, author, relay, strangers := nodes[0], nodes[1], nodes[2], nodes[3:]
	relay.dials(victim, author)
	relay.dials(strangers...)
	startAll(nodes, nodes[:2])
	relay.awaitPeers(5)
	awaitQuiet(t, nodes)
	to, consensus := victim.address(), channels[Consensus].id

	altered, err := author.seal(to[:], []byte("vote"))
	require.NoError(t, err)
	altered.Body[0], altered.Hops = 'n', 1
	strangers[0].inject(relay, consensus, altered)
	relay.awaitLog("did not seal")
	strangers[1].inject(relay, channels[Txs].id, &pb.Frame{Body: []byte("no batch"), To: to[:]})
	relay.awaitLog("a batch of transactions")
	strangers[2].inject(relay, consensus, &pb.Frame{Body: []byte("unsealed"), To: to[:]})
	strangers[2].Send(to, Consensus, []byte("by no validator"))
	strangers[2].SendPeer(relay.id(), Consensus, []byte("end"))
	relay.inbox[Consensus].await(t, "end")

	author.Send(to, Consensus, []byte("bad"))
	bad := victim.inbox[Consensus].await(t, "bad")
	for _, body := range []string{"note", "unsealed", "by no validator"} {
		require.Empty(t, victim.inbox[Consensus].matching(body))
	}
	victim.Blame(bad, errors.New("its content"))
	victim.awaitLog("Ignoring a validator's relayed messages")
	victim.mu.Lock()
	muted := victim.table.routes[author.address()]
	require.False(t, muted.mutedUntil.IsZero())
	muted.mutedUntil = time.Now().Add(time.Hour) // however slowly the test runs
	victim.mu.Unlock()
	again, err := author.seal(to[:], []byte("again"))
	require.NoError(t, err)
	again.Hops = 1
	relay.inject(victim, consensus, again)
	relay.inject(victim, consensus, &pb.Frame{Body: []byte("end")})
	victim.inbox[Consensus].await(t, "end")
	require.Empty(t, victim.inbox[Consensus].matching("again"))
	require.Equal(t, []string{"up " + string(relay.id())}, victim.inbox[Consensus].history())
}

func TestAValidatorCannotPoseAsItsOwnRelay(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2)
	victim, author := nodes[0], nodes[1]
	mesh(nodes)
	startAll(nodes, nodes)
	to := victim.address()
	frame, err := author.seal(to[:], []byte("bad"))
	require.NoError(t, err)
	frame.Hops = 3
	author.inject(victim, channels[Consensus].id, frame)
	victim.Blame(victim.inbox[Consensus].await(t, "bad"), errors.New("its content"))
	victim.awaitLog("dropped: its content")
}

func TestHelloIsChecked(t *testing.T) {
	nodes := newNodes(t, 2)
	ours, err := New(nodes[0].config)
	require.NoError(t, err)
	peer, key := nodes[1].id(), nodes[1].config.ValidatorKey
	sign := func(key Signer, chain string, id p2p.ID) *pb.Announcement {
		a, err := signAnnouncement(key, chain, id, "", time.Now())
		require.NoError(t, err)
		return a
	}
	good := func() *pb.Hello {
		return &pb.Hello{
			Version: wireVersion, ChainId: testChain, GenesisParams: testParams, Session: 1,
			KeyType: key.PubKey().Type(), Key: key.PubKey().Bytes(), Announcement: sign(key, testChain, peer),
		}
	}
	require.NoError(t, ours.checkHello(peer, good()))
	for cause, spoil := range map[string]func(*pb.Hello){
		"wire version 1 and this node speaks 2": func(h *pb.Hello) { h.Version = 1 },
		`on chain "other"`:                      func(h *pb.Hello) { h.ChainId = "other" },
		"no session":                            func(h *pb.Hello) { h.Session = 0 },
		"not supported":                         func(h *pb.Hello) { h.Key = h.Key[1:] },
		"the announcement of node":              func(h *pb.Hello) { h.Announcement = sign(key, testChain, nodes[0].id()) },
		"other than its key's":                  func(h *pb.Hello) { h.Announcement = sign(ed25519.GenPrivKey(), testChain, peer) },
		"has a bad signature":                   func(h *pb.Hello) { h.Announcement = sign(key, "other", peer) },
		"bad signature":                         func(h *pb.Hello) { h.Announcement.Address = "127.0.0.1:1" },
	} {
		hello := good()
		spoil(hello)
		require.ErrorContains(t, ours.checkHello(peer, hello), cause)
	}
}

func TestCometBFTPeerIsNamed(t *testing.T) {
	t.Parallel()
	nodes := newPublicNodes(t, 2)
	ours, theirs := nodes[0], nodes[1]
	ours.start(nil)

	info := ours.nodeInfo
	info.DefaultNodeID, info.ListenAddr, info.Channels = theirs.id(), theirs.hostPort(), []byte{pex.PexChannel, 0x20}
	sw := p2p.NewSwitch(theirs.p2p, p2p.NewMultiplexTransport(info, *theirs.config.NodeKey, p2p.MConnConfig(theirs.p2p)))
	require.NoError(t, sw.Start())
	t.Cleanup(func() { require.NoError(t, sw.Stop()) })
	address, err := p2p.NewNetAddressString(ours.dialString())
	require.NoError(t, err)
	require.NoError(t, sw.DialPeerWithAddress(address))
	ours.awaitLog("it runs CometBFT")
	require.Empty(t, ours.Peers())
}

// FuzzReceive feeds one message to a node that is linked to two peers and has no sockets.
func FuzzReceive(f *testing.F) {
	keys := []crypto.PrivKey{ed25519.GenPrivKeyFromSecret([]byte("a")), ed25519.GenPrivKeyFromSecret([]byte("b"))}
	far := keys[1].PubKey().Address()
	announcement, err := signAnnouncement(keys[1], testChain, "00000000000000000000000000000000000000aa", "127.0.0.1:1", time.Unix(1, 0))
	require.NoError(f, err)
	for _, seed := range []proto.Message{
		&pb.Frame{Body: []byte("x"), To: far},
		&pb.Frame{Body: []byte("x\x00\x01"), Origin: far, To: keys[0].PubKey().Address(), Hops: 1},
		&pb.Control{Sequence: 1, Routes: []*pb.Route{{Validator: far, Cost: 1}}, Announcements: []*pb.Announcement{announcement}},
		&pb.Control{Hello: &pb.Hello{
			Version: wireVersion, ChainId: testChain, GenesisParams: testParams, Session: 1,
			KeyType: keys[1].Type(), Key: keys[1].PubKey().Bytes(), Announcement: announcement,
		}},
	} {
		encoded, err := proto.Marshal(seed)
		require.NoError(f, err)
		f.Add(encoded)
	}
	config := fuzzConfig(keys[0])
	f.Fuzz(func(t *testing.T, data []byte) {
		n := &Network{config: config, logger: log.NewNopLogger(), table: newTable(Address(keys[0].PubKey().Address()))}
		n.table.setValidators([]crypto.PubKey{keys[0].PubKey(), keys[1].PubKey()}, time.Now())
		from, other := newLink("from"), newLink("other")
		from.conn = &connection{}
		other.announcement, other.validator = announcement, Address(far)
		n.table.add(from, time.Now())
		n.table.add(other, time.Now())

		if n.receiveFrame(from, Consensus, data) == nil {
			require.Zero(t, from.lanes[Consensus].backlog(), "nothing is sent back")
		}
		var control pb.Control
		if limits.Decode(data, &control) != nil {
			return
		}
		if hello := control.Hello; hello != nil && n.checkHello(p2p.ID(announcement.NodeId), hello) == nil && hello.Announcement != nil {
			require.Len(t, hello.Announcement.Validator, len(Address{}))
		}
		if n.receiveUpdate(from, &control) == nil {
			r := n.table.routes[Address(far)]
			require.Nil(t, r.parent, "no offer displaces a direct link")
			if r.announcement != nil {
				require.Equal(t, announcement, r.announcement)
			}
		}
	})
}

func fuzzConfig(key crypto.PrivKey) Config {
	node := cfg.DefaultConfig()
	node.P2P.AddrBookStrict = false
	return Config{Node: node, ValidatorKey: key, ChainID: testChain, GenesisParams: testParams}
}
