package tlspeer

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"testing"
	"testing/iotest"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"
)

// FuzzMessages checks that what is delivered is the start of the stream, and that the error fits the rest.
func FuzzMessages(f *testing.F) {
	const limit = 300
	for _, stream := range []string{
		"", "\x71\x00", "\x71\x00\x00\x00", "\x71\x00\x00\x02ab\x71\x00\x00\x01c", "\x71\x00\x00\x02a",
		"\x72\x00\x00\x00", "\x71\x00\x01\x2c", "\x71\x00\x01\x2d", "\x71\xff\xff\xff",
	} {
		f.Add([]byte(stream))
	}
	metrics := p2p.NopMetrics()
	channels := map[byte]*channel{testChannel: {limit: limit, received: metrics.Peers}}
	f.Fuzz(func(t *testing.T, stream []byte) {
		var delivered []byte
		p := &Peer{channels: channels, received: newMeter(0, metrics.Peers), config: &Config{
			Receive: func(_ *Peer, id byte, data []byte) error {
				if id != testChannel || len(data) > limit || cap(data) > 4*limit {
					return errors.New("the message is beyond the limits")
				}
				delivered = append(append(delivered, id, 0, byte(len(data)>>8), byte(len(data))), data...)
				return nil
			},
		}}
		p.Logger = log.NewNopLogger()
		err := p.read(iotest.HalfReader(bytes.NewReader(stream)))
		rest, faithful := bytes.CutPrefix(stream, delivered)
		require.True(t, faithful)
		if len(rest) >= headerBytes {
			length := int(rest[1])<<16 | int(rest[2])<<8 | int(rest[3])
			if rest[0] != testChannel || length > limit {
				require.ErrorIs(t, err, ErrViolation)
				return
			}
			require.Less(t, len(rest), headerBytes+length, "a whole message was not delivered: %v", err)
		}
		require.True(t, errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF), err)
	})
}

// recording is a connection whose other side has said all that it will.
type recording struct {
	net.Conn
	said    *bytes.Reader
	written []byte
}

func (r *recording) Read(into []byte) (int, error) { return r.said.Read(into) }
func (*recording) SetDeadline(time.Time) error     { return nil }
func (*recording) SetReadDeadline(time.Time) error { return nil }

func (r *recording) Write(data []byte) (int, error) {
	r.written = append(r.written, data...)
	return len(data), nil
}

// FuzzHandshake checks that no recording completes a handshake, or is read beyond the limit.
func FuzzHandshake(f *testing.F) {
	key := ed25519.GenPrivKey()
	identity, err := NewIdentity(key)
	require.NoError(f, err)
	settings := identity.towards(p2p.PubKeyToID(key.PubKey()))
	answer := func(t testing.TB, said []byte, outbound bool) []byte {
		conn := &recording{said: bytes.NewReader(said)}
		p := &Peer{outbound: outbound, socket: &socket{Conn: conn}}
		if p.tls = tls.Server(p.socket, settings); outbound {
			p.tls = tls.Client(p.socket, settings)
		}
		require.Error(t, p.handshake())
		require.LessOrEqual(t, len(said)-conn.said.Len(), maxHandshakeBytes)
		return conn.written
	}
	hello := answer(f, []byte{ready}, true)
	f.Add(hello, false)
	f.Add(answer(f, hello, false), true)
	f.Add(slices.Repeat([]byte{ready}, 2*maxHandshakeBytes), true)
	f.Fuzz(func(t *testing.T, said []byte, outbound bool) { answer(t, said, outbound) })
}
