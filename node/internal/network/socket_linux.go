package network

import (
	"errors"

	"golang.org/x/sys/unix"
)

func (s *socket) tune() error {
	var failed error
	err := s.raw.Control(func(fd uintptr) {
		failed = errors.Join(
			unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds())),
			unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsentBytes),
		)
	})
	return errors.Join(err, failed)
}

// unsent returns the bytes that the kernel has not yet put on the wire, or zero
// if it will not say.
func (s *socket) unsent() int {
	var bytes uint32
	_ = s.raw.Control(func(fd uintptr) { bytes, _ = unix.IoctlGetUint32(int(fd), unix.SIOCOUTQNSD) })
	return int(bytes)
}
