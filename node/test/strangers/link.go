package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/protoio"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/conn"
	p2ppb "github.com/cometbft/cometbft/proto/tendermint/p2p"

	networkpb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// The wire format, as docs/networking.md gives it.
const (
	controlChannel   = 0x70
	consensusChannel = 0x71
	syncChannel      = 0x72
	txsChannel       = 0x73
	// tlsID, among a node's channels, says that it goes on in TLS.
	tlsID = 0x7f

	pieceBytes = 32 << 10
)

// link is a connection to the node. A failed write is kept until flush.
type link struct {
	socket  *bufio.Writer
	framing framing
	sent    *atomic.Int64
	err     error
	// channels lists those of the node.
	channels []byte
	// height is the node's executed height when it last said so.
	height int64
}

// bufferedSocket saves a system call for each packet.
type bufferedSocket struct {
	net.Conn
	buffer *bufio.Writer
}

func (s *bufferedSocket) Write(data []byte) (int, error) {
	if s.buffer == nil {
		return s.Conn.Write(data)
	}
	return s.buffer.Write(data)
}

// dial completes the handshakes under a new id, by repeating what the node says of its chain. The link ends with ctx.
func dial(ctx context.Context, node netip.AddrPort, overTLS bool, sent *atomic.Int64) (*link, error) {
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", node.String())
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = raw.Close() })
	socket, key := &bufferedSocket{Conn: raw}, ed25519.GenPrivKey()
	secret, err := conn.MakeSecretConnection(socket, key)
	if err != nil {
		return nil, err
	}
	plain := packets{protoio.NewDelimitedWriter(secret), protoio.NewDelimitedReader(secret, 1<<20)}
	var info p2ppb.DefaultNodeInfo
	if _, err := plain.reader.ReadMsg(&info); err != nil {
		return nil, err
	}
	l := &link{socket: bufio.NewWriterSize(raw, 64<<10), framing: plain, sent: sent}
	l.channels = slices.DeleteFunc(slices.Clone(info.Channels), func(id byte) bool { return id == tlsID })
	info.DefaultNodeID, info.ListenAddr = string(p2p.PubKeyToID(key.PubKey())), raw.LocalAddr().String()
	if !overTLS {
		info.Channels = l.channels
	}
	if _, err := plain.writer.WriteMsg(&info); err != nil {
		return nil, err
	}
	if overTLS {
		if l.framing, err = startTLS(socket, key.Bytes()); err != nil {
			return nil, err
		}
	}
	socket.buffer = l.socket
	return l, l.greet()
}

func (l *link) greet() error {
	session := rand.Uint64() | 1
	for greeted := false; ; greeted = true {
		var control networkpb.Control
		for control.Hello == nil {
			if err := l.receive(controlChannel, &control); err != nil {
				return fmt.Errorf("waiting for a hello: %w", err)
			}
		}
		theirs := control.Hello
		if l.height = control.Height; theirs.Accepted == session {
			return nil
		}
		if greeted {
			return errors.New("the node did not accept the hello")
		}
		l.send(controlChannel, encode(&networkpb.Control{Hello: &networkpb.Hello{
			Version: theirs.Version, ChainId: theirs.ChainId, GenesisParams: theirs.GenesisParams, Session: session, Accepted: theirs.Session,
		}}))
	}
}

// receive reads the next message of one channel, and discards the others.
func (l *link) receive(channel byte, into interface{ Unmarshal([]byte) error }) error {
	if err := l.flush(); err != nil {
		return err
	}
	message, err := l.framing.read(channel)
	if err != nil {
		return err
	}
	return into.Unmarshal(message)
}

func (l *link) flush() error {
	if l.err == nil {
		l.err = l.socket.Flush()
	}
	return l.err
}

func (l *link) send(channel byte, message []byte) {
	if l.err == nil {
		l.err = l.framing.write(channel, message)
		l.sent.Add(int64(len(message)))
	}
}

// sendBody sends a whole body for the node itself.
func (l *link) sendBody(channel byte, body []byte) {
	if len(body) <= pieceBytes {
		l.send(channel, encode(&networkpb.Frame{Body: body}))
	} else {
		l.sendPieces(channel, networkpb.Frame{}, body, len(body))
	}
}

// sendPieces sends the start of a body of the total length.
func (l *link) sendPieces(channel byte, frame networkpb.Frame, start []byte, total int) {
	frame.Piece = &networkpb.Piece{Message: rand.Uint64(), Total: uint32(total)}
	for frame.Body = range slices.Chunk(start, pieceBytes) {
		l.send(channel, encode(&frame))
		frame.Piece.Index++
	}
}

func encode(m interface{ Marshal() ([]byte, error) }) []byte {
	encoded, err := m.Marshal()
	if err != nil {
		panic(err) // generated code fails only on a time out of range
	}
	return encoded
}
