package network

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/statesync"
)

// startWriters begins to drain the link's queues. Nothing waits for the
// writers to end, because the switch can hold one for ten seconds after a close.
func (n *Network) startWriters(l *link) {
	go n.writeControl(l)
	for ch := range l.lanes {
		go (&writer{n: n, link: l, channel: Channel(ch)}).run()
	}
}

// writer drains one lane.
type writer struct {
	n       *Network
	link    *link
	channel Channel
	pace    pacer
}

func (w *writer) run() {
	spec, queue := w.n.spec(w.channel), w.link.lanes[w.channel]
	var requests chan p2p.Envelope
	if spec.id == statesync.ChunkChannel {
		requests = w.link.chunkRequests
	}
	for open := true; open; {
		if c := queue.pop(); c != nil {
			open = w.send(c)
			w.n.budget.release(c)
			continue
		}
		select {
		case <-queue.ready:
		case request := <-requests:
			spec.guest.serveChunk(w.link, request)
		case <-w.link.closing:
			return
		}
	}
}

// send writes a message, or as much as it can before the budget takes it back.
// It reports whether the link is still open.
func (w *writer) send(c *claim) bool {
	l, message := w.link, rand.Uint64()
	for index := range pieceCount(c.length) {
		length := pieceLength(c.length, index)
		if w.channel == Txs {
			if turn := w.n.uplink.book(time.Now(), length); turn > 0 && !l.sleep(turn) {
				return false
			}
		}
		if sent, open := w.sendPiece(c, message, index); !sent {
			return open
		}
		if w.channel == Txs && l.conn.socket != nil && !w.pace.wait(l, length) {
			return false
		}
	}
	return true
}

// sendPiece looks the parcel up for each try, so that a blocked writer does not keep it in memory.
func (w *writer) sendPiece(c *claim, message uint64, index int) (sent, open bool) {
	n, l, spec := w.n, w.link, w.n.spec(w.channel)
	for {
		p := n.budget.advance(c, time.Now())
		if p == nil {
			return false, true
		}
		frame := p.piece(message, index)
		frame.Height = n.stampHeight(l)
		switch {
		case l.conn.peer.Send(p2p.Envelope{ChannelID: spec.id, Message: frame}):
			return true, true
		case n.libp2p && spec.guest != nil:
			return false, true // the peer need not run that reactor
		case !n.mayRetry(l):
			return false, false
		}
	}
}

// mayRetry follows a failed send, and reports whether the link is still open.
func (n *Network) mayRetry(l *link) bool {
	// Over TCP the link is slow or closing. Over libp2p the message is lost,
	// and only a new link brings the two sides' routes back into step.
	if n.libp2p {
		l.conn.close(errors.New("a message could not be sent"))
		return false
	}
	return l.sleep(maintenanceInterval)
}

func (n *Network) stampHeight(l *link) int64 {
	height := n.height.Load()
	l.toldHeight.Store(height)
	l.toldHeightAt.Store(time.Now().UnixNano())
	return height
}

const (
	minPaceWindow = 8 << 10
	maxPaceWindow = 256 << 10
	// minPacePause outlasts the flush throttle, so that the socket has seen the window.
	minPacePause = 2 * maxFlushThrottle
	maxPacePause = 16 * time.Millisecond
)

// pacer keeps transactions in our queue, where votes can pass them, and out of
// the switch's 64 KB write buffer, where they cannot.
type pacer struct {
	window, written int
}

// wait pauses after each window until the socket has nearly drained. The window
// grows while the link keeps up. It reports whether the link is still open.
func (p *pacer) wait(l *link, written int) bool {
	if p.written += written; p.written < max(p.window, minPaceWindow) {
		return true
	}
	p.written = 0
	p.window = min(2*max(p.window, minPaceWindow), maxPaceWindow)
	for pause := minPacePause; l.sleep(pause); pause = min(2*pause, maxPacePause) {
		if l.conn.socket.unsent() < minPaceWindow {
			return true
		}
		p.window = minPaceWindow
	}
	return false
}
