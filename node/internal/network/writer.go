package network

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/statesync"

	"github.com/linsbft/linsbft/node/internal/network/tlspeer"
)

// fullWriteBytes is the size at which frames stop waiting for those behind them in the lane.
const fullWriteBytes = 8 << 10

// startWriters begins to drain the link's queues. Nothing waits for the
// writers to end, because a switch can hold one for ten seconds after a close.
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
	// batch holds the frames that are encoded for TLS and not yet written.
	batch tlspeer.Batch
}

func (w *writer) run() {
	spec, queue := w.n.spec(w.channel), w.link.lanes[w.channel]
	w.batch = tlspeer.Batch{Channel: spec.id, Urgent: w.channel == Consensus}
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
		if !w.flush() {
			return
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
	message := rand.Uint64()
	for index := range pieceCount(c.length) {
		if w.channel == Txs && !w.awaitUplink(pieceLength(c.length, index)) {
			return false
		}
		if sent, open := w.sendPiece(c, message, index); !sent {
			return open
		}
		if w.batch.Len() >= fullWriteBytes && !w.flush() {
			return false
		}
	}
	return true
}

// flush writes the batch, and reports whether the link is still open.
func (w *writer) flush() bool { return w.batch.Len() == 0 || w.link.conn.tls.Write(&w.batch) }

// awaitUplink waits until a frame of transactions may leave, and reports whether the link is still open.
func (w *writer) awaitUplink(bodyBytes int) bool {
	u, now := &w.n.uplink, time.Now()
	w.link.sentTxsAt.Store(now.UnixNano())
	if u.sampleDue(now, bodyBytes) {
		w.n.measureUplink(now)
	}
	if u.currentRate() == 0 {
		return true
	}
	if !w.flush() {
		return false
	}
	// Writers book one at a time, so that each does so at the latest rate.
	select {
	case u.turn <- struct{}{}:
		defer func() { <-u.turn }()
	case <-w.link.closing:
		return false
	}
	wait := u.book(time.Now(), bodyBytes)
	return wait == 0 || w.link.sleep(wait)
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
		case l.conn.tls != nil:
			return w.batch.Add(frame) == nil, true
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
