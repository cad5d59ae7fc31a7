package tlspeer

import (
	"io"
	"net"
	"sync"
	"time"
)

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// socket is the connection under TLS. It joins records into one system call.
type socket struct {
	net.Conn
	// from is what to read, which the handshake sets.
	from    io.Reader
	history history

	// mu is needed because TLS also writes while it reads, to answer a change of keys.
	mu sync.Mutex
	// held collects the records between hold and flush.
	held *[]byte
}

func (s *socket) Read(into []byte) (int, error) { return s.from.Read(into) }

func (s *socket) Write(record []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held == nil {
		return s.send(record)
	}
	*s.held = append(*s.held, record...)
	return len(record), nil
}

func (s *socket) send(data []byte) (int, error) {
	s.history.note(time.Now(), len(data))
	return s.Conn.Write(data)
}

func (s *socket) hold() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held = buffers.Get().(*[]byte)
	*s.held = (*s.held)[:0]
}

func (s *socket) flush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := s.send(*s.held)
	buffers.Put(s.held)
	s.held = nil
	return err
}
