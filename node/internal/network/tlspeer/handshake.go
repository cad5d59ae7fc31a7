package tlspeer

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"
)

const (
	// handshakeTimeout is as long as the hello may take.
	handshakeTimeout = 10 * time.Second
	// maxHandshakeBytes is several times what a handshake takes. TLS alone would parse 256 KiB of certificates.
	maxHandshakeBytes = 16 << 10

	// CometBFT's handshake reads ahead, and what it has read is lost. So the side that was dialled
	// repeats the byte ready, at pauses that double from firstPause, and the other starts TLS
	// once it has seen one. No TLS record begins with that byte.
	ready      = 0
	firstPause = 5 * time.Millisecond
	maxPause   = time.Second
)

// ErrHandshake marks a handshake that failed, and not just because one side hung up.
var ErrHandshake = errors.New("the TLS handshake failed")

func handshakeError(cause error) error {
	for _, hangUp := range []error{io.EOF, io.ErrUnexpectedEOF, net.ErrClosed, syscall.ECONNRESET, syscall.EPIPE} {
		if errors.Is(cause, hangUp) {
			return fmt.Errorf("the connection closed during the TLS handshake: %w", cause)
		}
	}
	return fmt.Errorf("%w: %w", ErrHandshake, cause)
}

func (p *Peer) handshake() error {
	s, deadline := p.socket, time.Now().Add(handshakeTimeout)
	if err := s.SetDeadline(deadline); err != nil {
		return err
	}
	limited := &io.LimitedReader{R: s.Conn, N: maxHandshakeBytes}
	opening := bufio.NewReaderSize(limited, 0)
	var err error
	if p.outbound {
		_, err = opening.Peek(1)
		s.from = &afterReady{from: opening}
	} else {
		err = s.invite(opening, deadline)
		s.from = opening
	}
	if err == nil {
		err = p.tls.Handshake()
	}
	if err != nil && limited.N == 0 {
		return errors.New("it is too long")
	} else if err != nil {
		return err
	}
	s.from = io.MultiReader(io.LimitReader(opening, int64(opening.Buffered())), s.Conn)
	return s.SetDeadline(time.Time{})
}

// invite says that this side is ready until the other speaks.
func (s *socket) invite(from *bufio.Reader, deadline time.Time) error {
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		if _, err := s.Conn.Write([]byte{ready}); err != nil {
			return err // as when the deadline has passed
		}
		if err := s.SetReadDeadline(time.Now().Add(pause)); err != nil {
			return err
		}
		if _, err := from.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
			return errors.Join(err, s.SetReadDeadline(deadline))
		}
	}
}

// afterReady skips the invitations at the start of a stream.
type afterReady struct {
	from  *bufio.Reader
	begun bool
}

func (r *afterReady) Read(into []byte) (int, error) {
	for !r.begun {
		b, err := r.from.ReadByte()
		if err != nil {
			return 0, err
		}
		if r.begun = b != ready; r.begun {
			_ = r.from.UnreadByte() // it cannot fail after ReadByte
		}
	}
	return r.from.Read(into)
}
