package tlspeer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime/debug"
	"slices"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cosmos/gogoproto/proto"
)

const (
	// A message follows its channel's id in one byte and its length in three, big-endian.
	headerBytes = 4
	maxLength   = 1<<24 - 1
	// recordBytes is the most that one TLS record holds.
	recordBytes = 16 << 10
)

// ErrViolation marks what no honest peer sends.
var ErrViolation = errors.New("it broke the protocol")

// Message is a generated protobuf message.
type Message interface {
	Size() int
	MarshalToSizedBuffer([]byte) (int, error)
}

// Batch gathers messages of one channel for one write. The caller bounds it.
type Batch struct {
	Channel byte
	// Urgent batches go ahead of the others.
	Urgent bool
	data   *[]byte
}

// Len returns the bytes gathered.
func (b *Batch) Len() int {
	if b.data == nil {
		return 0
	}
	return len(*b.data)
}

// Add copies a message into the batch.
func (b *Batch) Add(message Message) error {
	size := message.Size()
	if size > maxLength {
		return fmt.Errorf("a message has %d bytes, over the limit of %d", size, maxLength)
	}
	if b.data == nil {
		b.data = buffers.Get().(*[]byte)
		*b.data = (*b.data)[:0]
	}
	data := binary.BigEndian.AppendUint32(slices.Grow(*b.data, headerBytes+size), uint32(b.Channel)<<24|uint32(size))
	if _, err := message.MarshalToSizedBuffer(data[len(data) : len(data)+size]); err != nil {
		return err
	}
	*b.data = data[:len(data)+size]
	return nil
}

// Write sends a batch on the caller's goroutine and empties it. It blocks
// while the socket is full, and reports false if the connection has ended.
func (p *Peer) Write(b *Batch) bool {
	data := b.data
	if data == nil {
		return true
	}
	b.data = nil
	defer buffers.Put(data)
	if c := p.channels[b.Channel]; c != nil {
		c.sent.Add(float64(len(*data)))
		c.waiting.Add(1)
		defer c.waiting.Add(-1)
	}
	if !b.Urgent {
		if !p.take(p.bulkTurn) {
			return false
		}
		defer func() { <-p.bulkTurn }()
	}
	if !p.sent.pass(len(*data), p.Quit()) || !p.take(p.turn) {
		return false
	}
	err := p.write(*data)
	<-p.turn
	if err != nil {
		p.fail(err)
	}
	return err == nil
}

func (p *Peer) take(turn chan struct{}) bool {
	select {
	case turn <- struct{}{}:
		return true
	case <-p.Quit():
		return false
	}
}

func (p *Peer) write(data []byte) error {
	if len(data) <= recordBytes {
		_, err := p.tls.Write(data)
		return err
	}
	p.socket.hold()
	_, err := p.tls.Write(data)
	return errors.Join(err, p.socket.flush())
}

// queued is a message after Send, or else a request to close flushed once all before it have left.
type queued struct {
	batch   Batch
	flushed chan struct{}
}

// Send implements p2p.Peer. It is for the few messages whose sender cannot wait for the socket.
func (p *Peer) Send(e p2p.Envelope) bool { return p.send(e, sendTimeout) }

// TrySend implements p2p.Peer.
func (p *Peer) TrySend(e p2p.Envelope) bool { return p.send(e, 0) }

func (p *Peer) send(e p2p.Envelope, patience time.Duration) bool {
	info, _ := p.info.(p2p.DefaultNodeInfo)
	if !p.IsRunning() || !info.HasChannel(e.ChannelID) {
		return false
	}
	batch := Batch{Channel: e.ChannelID, Urgent: true}
	message, ok := wrap(e.Message).(Message)
	return ok && batch.Add(message) == nil && p.enqueue(queued{batch: batch}, patience)
}

func wrap(message proto.Message) proto.Message {
	if inner, ok := message.(p2p.Wrapper); ok {
		return inner.Wrap()
	}
	return message
}

func (p *Peer) enqueue(q queued, patience time.Duration) bool {
	select {
	case p.queue <- q:
		return true
	default:
	}
	select {
	case p.queue <- q:
		return true
	case <-time.After(patience):
	case <-p.Quit():
	}
	return false
}

func (p *Peer) drainQueue() {
	for {
		select {
		case q := <-p.queue:
			if p.Write(&q.batch); q.flushed != nil {
				close(q.flushed)
			}
		case <-p.Quit():
			return
		}
	}
}

// FlushStop implements p2p.Peer. It closes the socket once what Send took has left.
func (p *Peer) FlushStop() {
	if flushed := make(chan struct{}); p.enqueue(queued{flushed: flushed}, sendTimeout) {
		select {
		case <-flushed:
		case <-time.After(sendTimeout):
		case <-p.Quit():
		}
	}
	_ = p.CloseConn()
}

// read delivers messages, and returns why it cannot go on.
func (p *Peer) read(stream io.Reader) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			p.Logger.Error("Handling a peer's message panicked", "err", cause, "stack", string(debug.Stack()))
			err = fmt.Errorf("handling its message panicked: %v", cause)
		}
	}()
	var data []byte
	for header := make([]byte, headerBytes); ; {
		if _, err := io.ReadFull(stream, header); err != nil {
			return err
		}
		id, length := header[0], int(binary.BigEndian.Uint32(header)&maxLength)
		c := p.channels[id]
		switch {
		case c == nil:
			return fmt.Errorf("%w: this node has no channel %#x", ErrViolation, id)
		case length > c.limit:
			return fmt.Errorf("%w: a message of %d bytes exceeds available capacity on channel %#x, which is %d", ErrViolation, length, id, c.limit)
		}
		data = slices.Grow(data[:0], length)[:length]
		if _, err := io.ReadFull(stream, data); err != nil {
			return err
		}
		c.received.Add(float64(headerBytes + length))
		if !p.received.pass(headerBytes+length, p.Quit()) {
			return net.ErrClosed
		}
		if err := p.config.Receive(p, id, data); err != nil {
			return err
		}
	}
}
