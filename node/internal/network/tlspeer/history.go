package tlspeer

import (
	"sync"
	"time"
)

const (
	// Writes within markInterval share a mark, so that markCount of them reach back far enough to show a queue.
	markInterval = 10 * time.Millisecond
	markCount    = 64
)

// mark says when the bytes from an offset on were written.
type mark struct {
	offset uint64
	at     time.Time
}

// history remembers when the latest bytes were given to a socket.
type history struct {
	mu      sync.Mutex
	written uint64
	// marks is a ring, of which count have ever been set.
	marks [markCount]mark
	count int
}

func (h *history) note(now time.Time, bytes int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.count == 0 || now.Sub(h.marks[(h.count-1)%markCount].at) >= markInterval {
		h.marks[h.count%markCount] = mark{h.written, now}
		h.count++
	}
	h.written += uint64(bytes)
}

func (h *history) age(now time.Time, pending uint64) (age time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for i := h.count - 1; pending > 0 && i >= max(0, h.count-markCount); i-- {
		m := h.marks[i%markCount]
		if age = now.Sub(m.at); h.written-m.offset >= pending {
			break
		}
	}
	return age
}

// Age returns how long ago the first of the socket's last pending bytes was written.
// It is too low if that is longer ago than is remembered.
func (p *Peer) Age(now time.Time, pending uint64) time.Duration {
	return p.socket.history.age(now, pending)
}
