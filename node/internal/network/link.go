package network

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cosmos/gogoproto/proto"
	"golang.org/x/time/rate"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// What a link adds to the cost of a path. Anyone can open an inbound
// connection and claim a short path, so those are believed least.
const (
	trustedCost  = 1
	outboundCost = 2
	inboundCost  = 4
)

// link is a peer whose hello was accepted.
type link struct {
	id       p2p.ID
	conn     *connection
	session  uint64
	outbound bool
	// configured marks a persistent or unconditional peer.
	configured bool
	discovery  bool
	// announcement proves that the peer holds the key of validator. It may be nil.
	announcement *pb.Announcement
	validator    Address

	lanes                       [channelCount]*lane
	relayBudget, strangerBudget *rate.Limiter
	// wake tells the control writer that there may be news.
	wake chan struct{}
	// closing ends the writers. closed follows the handlers' PeerDown.
	closing, closed chan struct{}

	toldHeight, toldHeightAt atomic.Int64

	// Network.mu guards the rest.
	heard    map[Address]heardRoute
	told     map[Address]toldRoute
	dirty    map[Address]struct{}
	sequence uint64
}

func newLink(id p2p.ID) *link {
	l := &link{
		id:             id,
		relayBudget:    rate.NewLimiter(relayBytesPerSecond, relayBurstSeconds*relayBytesPerSecond),
		strangerBudget: rate.NewLimiter(strangerRelayBytesPerSecond, relayBurstSeconds*strangerRelayBytesPerSecond),
		wake:           make(chan struct{}, 1),
		closing:        make(chan struct{}),
		closed:         make(chan struct{}),
		heard:          map[Address]heardRoute{},
		told:           map[Address]toldRoute{},
		dirty:          map[Address]struct{}{},
	}
	for ch, spec := range channels {
		l.lanes[ch] = newLane(spec.queueBytes)
	}
	return l
}

func (l *link) holds(validator Address) bool {
	return l.announcement != nil && l.validator == validator
}

// markDirty has the control writer look at a validator's route again.
func (l *link) markDirty(validator Address) {
	l.dirty[validator] = struct{}{}
	signal(l.wake)
}

// sleep waits and reports whether the link is still open.
func (l *link) sleep(d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-l.closing:
		return false
	}
}

// startWriters begins to drain the link's queues. Nothing waits for the
// writers to end, because the switch can hold one for ten seconds after a close.
func (n *Network) startWriters(l *link) {
	go n.writeControl(l)
	for ch := range Channel(channelCount) {
		go n.writeFrames(l, ch)
	}
}

func (n *Network) writeFrames(l *link, ch Channel) {
	var pace pacer
	for {
		queued := l.lanes[ch].pop()
		if queued == nil {
			select {
			case <-l.lanes[ch].ready:
				continue
			case <-l.closing:
				return
			}
		}
		if ch == Txs {
			if turn := n.uplink.book(time.Now(), len(queued.Body)); turn > 0 && !l.sleep(turn) {
				return
			}
		}
		frame := *queued // Other links share the queued frame.
		frame.Height = n.stampHeight(l)
		if !n.write(l, channels[ch].id, &frame) {
			return
		}
		if ch == Txs && l.conn.socket != nil && !pace.wait(l, len(frame.Body)) {
			return
		}
	}
}

// write hands a message to the switch and reports whether the link is still open.
func (n *Network) write(l *link, id byte, message proto.Message) bool {
	for !l.conn.peer.Send(p2p.Envelope{ChannelID: id, Message: message}) {
		// Over TCP the link is slow or closing. Over libp2p the message is lost,
		// and only a new link brings the two sides' routes back into step.
		if n.libp2p {
			l.conn.close(errors.New("a message could not be sent"))
			return false
		}
		if !l.sleep(maintenanceInterval) {
			return false
		}
	}
	return true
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
