package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"io"
	"math/big"
	"net"
	"slices"

	"github.com/cometbft/cometbft/libs/protoio"
	p2ppb "github.com/cometbft/cometbft/proto/tendermint/p2p"
)

// packetBytes is CometBFT's default for max_packet_msg_payload_size.
const packetBytes = 1024

// framing is one of the two connections that a node speaks. The strangers frame messages
// themselves, since a real connection can neither leave one unfinished nor stop reading.
type framing interface {
	write(channel byte, message []byte) error
	// leaveUnfinished sends all but the end of as many messages as can be open at once.
	leaveUnfinished(channels, message []byte) error
	// read returns the next message of one channel, and discards the others.
	read(channel byte) ([]byte, error)
}

// packets is CometBFT's connection.
type packets struct {
	writer protoio.Writer
	reader protoio.Reader
}

func (p packets) write(channel byte, message []byte) error {
	return p.writeParts(channel, message, true)
}

func (p packets) leaveUnfinished(channels, message []byte) error {
	for _, channel := range channels {
		if err := p.writeParts(channel, message, false); err != nil {
			return err
		}
	}
	return nil
}

func (p packets) writeParts(channel byte, data []byte, ends bool) error {
	left := len(data)
	for part := range slices.Chunk(data, packetBytes) {
		left -= len(part)
		msg := &p2ppb.PacketMsg{ChannelID: int32(channel), Data: part, EOF: ends && left == 0}
		if _, err := p.writer.WriteMsg(&p2ppb.Packet{Sum: &p2ppb.Packet_PacketMsg{PacketMsg: msg}}); err != nil {
			return err
		}
	}
	return nil
}

func (p packets) read(channel byte) (message []byte, err error) {
	for {
		var packet p2ppb.Packet
		if _, err := p.reader.ReadMsg(&packet); err != nil {
			return nil, err
		}
		if part := packet.GetPacketMsg(); part != nil && part.ChannelID == int32(channel) {
			if message = append(message, part.Data...); part.EOF {
				return message, nil
			}
		}
	}
}

// records is the connection between LinSBFT nodes.
type records struct{ *tls.Conn }

// startTLS takes over the socket once the node has said that it is ready.
func startTLS(socket net.Conn, key ed25519.PrivateKey) (records, error) {
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	encoded, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return records{}, err
	}
	if _, err := socket.Read(make([]byte, 1)); err != nil {
		return records{}, err
	}
	conn := tls.Client(&invited{Conn: socket}, &tls.Config{
		Certificates:       []tls.Certificate{{Certificate: [][]byte{encoded}, PrivateKey: key}},
		InsecureSkipVerify: true,
	})
	return records{conn}, conn.Handshake()
}

// invited skips the zeros with which a node repeats that it is ready.
type invited struct {
	net.Conn
	begun bool
}

func (c *invited) Read(into []byte) (n int, err error) {
	for n == 0 && err == nil {
		if n, err = c.Conn.Read(into); !c.begun {
			n = copy(into, bytes.TrimLeft(into[:n], "\x00"))
			c.begun = n > 0
		}
	}
	return n, err
}

func framed(channel byte, message []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(channel)<<24|uint32(len(message))), message...)
}

func (r records) write(channel byte, message []byte) error {
	_, err := r.Write(framed(channel, message))
	return err
}

func (r records) leaveUnfinished(_, message []byte) error {
	whole := framed(syncChannel, message)
	_, err := r.Write(whole[:len(whole)-1])
	return err
}

func (r records) read(channel byte) ([]byte, error) {
	for header := make([]byte, 4); ; {
		if _, err := io.ReadFull(r, header); err != nil {
			return nil, err
		}
		message := make([]byte, binary.BigEndian.Uint32(header)&(1<<24-1))
		if _, err := io.ReadFull(r, message); err != nil || header[0] == channel {
			return message, err
		}
	}
}
