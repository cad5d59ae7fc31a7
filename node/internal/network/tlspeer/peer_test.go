package tlspeer

import (
	"bytes"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/crypto/secp256k1"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/mock"
	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	testChannel = 0x71
	testLimit   = 64 << 10
)

// handshaken is a peer as CometBFT's handshake leaves it.
type handshaken struct {
	*mock.Peer
	id p2p.ID
}

func (h handshaken) NodeInfo() p2p.NodeInfo {
	return p2p.DefaultNodeInfo{DefaultNodeID: h.id, Channels: []byte{testChannel}}
}

// end is one side of a connection.
type end struct {
	*Peer
	messages chan []byte
	failure  chan error
}

func newEnd(t *testing.T, raw net.Conn, key crypto.PrivKey, expected crypto.PubKey, outbound bool) *end {
	identity, err := NewIdentity(key)
	require.NoError(t, err)
	e := &end{messages: make(chan []byte, 16), failure: make(chan error, 1)}
	old := handshaken{mock.NewPeer(net.IPv4(127, 0, 0, 1)), p2p.PubKeyToID(expected)}
	old.Outbound = outbound
	e.Peer = New(&Config{
		Identity: identity, Metrics: p2p.NopMetrics(),
		Channels: []*p2p.ChannelDescriptor{{ID: testChannel, RecvMessageCapacity: testLimit}},
		Receive: func(_ *Peer, _ byte, data []byte) error {
			var frame pb.Frame
			err := frame.Unmarshal(data)
			if string(frame.Body) == "panic" {
				panic("a bug")
			}
			e.messages <- frame.Body
			return err
		},
		Fail: func(p *Peer, err error) {
			e.failure <- err
			_ = p.Stop()
		},
	}, old, raw)
	require.NoError(t, e.Start())
	t.Cleanup(func() { _ = e.Stop() }) // One that failed has stopped.
	return e
}

func sockets(t *testing.T) (dialler, dialled net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	dialler, err = net.Dial("tcp", listener.Addr().String())
	require.NoError(t, err)
	dialled, err = listener.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = dialler.Close(), dialled.Close() })
	return dialler, dialled
}

// pair returns two ends that are not yet running.
func pair(t *testing.T) (client, server *end) {
	a, b := sockets(t)
	keyA, keyB := ed25519.GenPrivKey(), ed25519.GenPrivKey()
	return newEnd(t, a, keyA, keyB.PubKey(), true), newEnd(t, b, keyB, keyA.PubKey(), false)
}

func await[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case value := <-c:
		return value
	case <-time.After(time.Minute):
		require.FailNow(t, "nothing arrived")
		panic("unreachable")
	}
}

func (e *end) say(t *testing.T, body string) {
	t.Helper()
	require.True(t, e.Send(p2p.Envelope{ChannelID: testChannel, Message: &pb.Frame{Body: []byte(body)}}))
}

func TestMessagesArriveWholeAndInOrder(t *testing.T) {
	client, server := pair(t)
	server.say(t, "before the handshake")
	client.Run()
	server.Run()
	require.Equal(t, "before the handshake", string(await(t, client.messages)))

	bodies := [][]byte{{1}, bytes.Repeat([]byte{2}, recordBytes), nil, bytes.Repeat([]byte{3}, testLimit-4)}
	batch := Batch{Channel: testChannel}
	for _, body := range bodies {
		require.NoError(t, batch.Add(&pb.Frame{Body: body}))
	}
	require.True(t, client.Write(&batch))
	require.Zero(t, batch.Len())
	for _, body := range bodies {
		require.Equal(t, body, await(t, server.messages))
	}
	require.False(t, client.Send(p2p.Envelope{ChannelID: testChannel + 1, Message: &pb.Frame{}}), "the peer lacks that channel")

	server.say(t, "last")
	server.FlushStop()
	require.Equal(t, "last", string(await(t, client.messages)))
	require.ErrorIs(t, await(t, client.failure), io.EOF)
}

func TestInvitationsMayBeLostOrPileUp(t *testing.T) {
	client, server := pair(t)
	server.Run()
	// As CometBFT's handshake does when it reads ahead.
	_, err := io.ReadFull(client.socket.Conn, make([]byte, 2))
	require.NoError(t, err)
	_, err = server.socket.Conn.Write([]byte{ready, ready, ready})
	require.NoError(t, err)
	client.Run()
	client.say(t, "hello")
	require.Equal(t, "hello", string(await(t, server.messages)))
}

func TestEachSideMustProveItsNodeKey(t *testing.T) {
	ours, theirs, other := ed25519.GenPrivKey(), ed25519.GenPrivKey(), ed25519.GenPrivKey()
	for _, outbound := range []bool{true, false} {
		for cause, borrowed := range map[string]bool{"it shows the key of node": false, "invalid signature": true} {
			a, b := sockets(t)
			honest := newEnd(t, a, ours, theirs.PubKey(), outbound)
			wrong := newEnd(t, b, other, ours.PubKey(), !outbound)
			if borrowed {
				identity, err := NewIdentity(theirs)
				require.NoError(t, err)
				wrong.config.Identity.certificate.Certificate[0] = identity.certificate.Certificate[0]
			}
			wrong.say(t, "hello")
			honest.Run()
			wrong.Run()
			require.ErrorContains(t, await(t, honest.failure), cause)
			require.Empty(t, honest.messages)
		}
	}
	_, err := NewIdentity(secp256k1.GenPrivKey())
	require.ErrorContains(t, err, "of type secp256k1")
}

func TestHandshakeIsBounded(t *testing.T) {
	client, server := pair(t)
	_, err := server.socket.Conn.Write(slices.Repeat([]byte{ready}, maxHandshakeBytes+1))
	require.NoError(t, err)
	client.Run()
	require.ErrorContains(t, await(t, client.failure), "it is too long")
}

func TestHangingUpIsNoFailedHandshake(t *testing.T) {
	client, server := pair(t)
	require.NoError(t, server.CloseConn())
	client.Run()
	require.NotErrorIs(t, await(t, client.failure), ErrHandshake, "a duplicate connection ends this way")
}

func TestBadMessagesEndTheConnection(t *testing.T) {
	for cause, bad := range map[string]struct {
		channel   byte
		body      []byte
		violation bool
	}{
		"no channel 0x72": {testChannel + 1, nil, true},
		"of 65537 bytes":  {testChannel, make([]byte, testLimit-3), true},
		"panicked: a bug": {testChannel, []byte("panic"), false},
	} {
		client, server := pair(t)
		client.Run()
		server.Run()
		batch := Batch{Channel: bad.channel}
		require.NoError(t, batch.Add(&pb.Frame{Body: bad.body}))
		client.Write(&batch)
		err := await(t, server.failure)
		require.ErrorContains(t, err, cause)
		if bad.violation {
			require.ErrorIs(t, err, ErrViolation)
		}
	}
}

func TestRateHoldsBackWhatIsOverIt(t *testing.T) {
	quit := make(chan struct{})
	close(quit)
	unlimited, limited := newMeter(0, p2p.NopMetrics().Peers), newMeter(1000, p2p.NopMetrics().Peers)
	require.True(t, unlimited.pass(1<<20, quit))
	require.True(t, limited.pass(100, quit), "a tenth of a second's worth goes at once")
	require.False(t, limited.pass(1_000_000, quit))
	require.Less(t, limited.limiter.Tokens(), -800_000.0, "all of it is charged")
}

func TestAgeIsThatOfTheFirstPendingByte(t *testing.T) {
	var h history
	now := time.Unix(1, 0)
	require.Zero(t, h.age(now, 5))
	for range 2 * markCount {
		now = now.Add(time.Second)
		h.note(now, 60)
		h.note(now.Add(markInterval-1), 40)
	}
	now = now.Add(time.Second)
	for pending, seconds := range map[uint64]int{0: 0, 1: 1, 100: 1, 101: 2, 1 << 40: markCount} {
		require.Equal(t, time.Duration(seconds)*time.Second, h.age(now, pending), pending)
	}
}

func TestStopFreesEveryWriterFromAPeerThatDoesNotRead(t *testing.T) {
	client, server := pair(t)
	client.Run()
	require.NoError(t, server.handshake())
	const writers = 4
	ended := make(chan struct{}, writers)
	for i := range writers {
		go func() {
			batch, frame := Batch{Channel: testChannel, Urgent: i%2 == 0}, &pb.Frame{Body: make([]byte, 8<<20)}
			for open := true; open; {
				open = batch.Add(frame) == nil && client.Write(&batch)
			}
			ended <- struct{}{}
		}()
	}
	_, err := io.ReadFull(server.tls, make([]byte, headerBytes))
	require.NoError(t, err)
	require.NoError(t, client.Stop())
	for range writers {
		await(t, ended)
	}
}
