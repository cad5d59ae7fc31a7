package network

import (
	"errors"
	"fmt"
	"net"
	"reflect"
	"syscall"
	"time"
)

const (
	// deadAfter is how long sent data may go unacknowledged. TCP doubles its
	// pauses during an outage, so an old connection would stay silent for about
	// as long again after the outage ended. A new one does not.
	deadAfter = 10 * time.Second
	// maxUnsentBytes is what the kernel may hold back, ahead of the next vote.
	maxUnsentBytes = 16 << 10
)

// socket is the TCP socket under a peer's connection.
type socket struct{ raw syscall.RawConn }

// socketState is what the kernel knows about the sending side of a socket.
type socketState struct {
	// acked counts all that was ever delivered, and pending what is written and not yet delivered.
	acked, pending uint64
	// roundTrip is the recent mean, and best the least.
	roundTrip, best time.Duration
}

func (s *socket) closed() bool { return s.raw.Control(func(uintptr) {}) != nil }

// tuneSocket makes a connection notice a dead peer soon and keep little queued.
func tuneSocket(conn net.Conn) (*socket, error) {
	tcp := unwrapTCP(conn)
	if tcp == nil {
		return nil, fmt.Errorf("%T is not a TCP connection", conn)
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &socket{raw: raw}
	// The silent end must give up as soon as the other, or it refuses the new
	// connection as a duplicate. Three probes fit before deadAfter.
	keepAlive := net.KeepAliveConfig{Enable: true, Idle: deadAfter - 3*time.Second, Interval: time.Second, Count: 3}
	return s, errors.Join(tcp.SetKeepAliveConfig(keepAlive), s.tune())
}

// unwrapTCP sees through the listener's connection counter, a private type
// that embeds the real connection and hides its TCP methods.
func unwrapTCP(conn net.Conn) *net.TCPConn {
	if tcp, ok := conn.(*net.TCPConn); ok {
		return tcp
	}
	wrapper := reflect.Indirect(reflect.ValueOf(conn))
	if wrapper.Kind() != reflect.Struct {
		return nil
	}
	inner := wrapper.FieldByName("Conn")
	if !inner.IsValid() || !inner.CanInterface() {
		return nil
	}
	tcp, _ := inner.Interface().(*net.TCPConn)
	return tcp
}
