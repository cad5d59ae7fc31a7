package network

import (
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/p2p"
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
	// retired marks a peer that proved a voting key which no longer counts. It may not know that yet.
	retired bool

	// rank holds its standing, which the table keeps up to date.
	rank      atomic.Int32
	accounts  [poolCount]account
	assembler assembler
	// asked is set once state sync has sent it a request, and needed once the node has relied on it for blocks.
	asked, needed atomic.Bool

	guestPeer     *guestPeer
	chunkRequests chan p2p.Envelope

	// lanes has our channels first, and then the guests'.
	lanes                       []*lane
	relayBudget, strangerBudget *rate.Limiter
	// wake tells the control writer that there may be news.
	wake chan struct{}
	// closing ends the writers. closed follows the handlers' PeerDown.
	closing, closed chan struct{}

	toldHeight, toldHeightAt atomic.Int64
	// acked is what its socket had delivered at the last sample.
	acked     atomic.Uint64
	sentTxsAt atomic.Int64

	// Network.mu guards the rest.
	heard    map[Address]heardRoute
	told     map[Address]toldRoute
	dirty    map[Address]struct{}
	sequence uint64
	sweptAt  time.Time
}

func newLink(id p2p.ID) *link {
	l := &link{
		id:             id,
		assembler:      assembler{open: map[uint64]*assembly{}},
		chunkRequests:  make(chan p2p.Envelope, maxChunkRequests),
		relayBudget:    rate.NewLimiter(relayBytesPerSecond, relayBurstSeconds*relayBytesPerSecond),
		strangerBudget: rate.NewLimiter(strangerRelayBytesPerSecond, relayBurstSeconds*strangerRelayBytesPerSecond),
		wake:           make(chan struct{}, 1),
		closing:        make(chan struct{}),
		closed:         make(chan struct{}),
		heard:          map[Address]heardRoute{},
		told:           map[Address]toldRoute{},
		dirty:          map[Address]struct{}{},
	}
	for _, spec := range channels {
		l.lanes = append(l.lanes, newLane(spec.queueBytes))
	}
	for pool := range l.accounts {
		l.accounts[pool].pool = pool
	}
	return l
}

func (l *link) standing() standing { return standing(l.rank.Load()) }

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
