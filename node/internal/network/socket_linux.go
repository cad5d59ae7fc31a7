package network

import (
	"errors"
	"time"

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

// state reports false if the kernel will not say.
func (s *socket) state() (state socketState, known bool) {
	_ = s.raw.Control(func(fd uintptr) {
		info, infoErr := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		pending, err := unix.IoctlGetUint32(int(fd), unix.SIOCOUTQ)
		if known = infoErr == nil && err == nil && info.Min_rtt > 0; known {
			state = socketState{
				acked: info.Bytes_acked, pending: uint64(pending),
				roundTrip: time.Duration(info.Rtt) * time.Microsecond, best: time.Duration(info.Min_rtt) * time.Microsecond,
			}
		}
	})
	return state, known
}
