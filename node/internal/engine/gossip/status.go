// Package gossip exchanges what peers tell each other beside consensus: their status, and evidence.
package gossip

import (
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Status goes to every peer, so its interval grows with their number.
const (
	statusInterval = 2 * time.Second
	statusPerPeer  = 250 * time.Millisecond
)

// Sender sends news.
type Sender interface {
	Tell(to p2p.ID, packet *nodepb.Packet)
	TellAll(packet *nodepb.Packet)
}

// Config is what a herald works with.
type Config struct {
	// Genesis is from [DigestGenesis].
	Genesis []uint64
	View    func() *view.View
	// Base and Executed give the range of ABCI blocks that this node holds.
	Base, Executed func() int64
	Peers          *peers.Table
	Sender         Sender
	Logger         log.Logger
}

// Herald tells peers where this node stands, and hears the same from them. It is safe
// for concurrent use, except that one goroutine at a time calls Update.
type Herald struct {
	cfg    Config
	told   string
	toldAt time.Time
}

// NewHerald returns a herald that has told nothing.
func NewHerald(cfg Config) *Herald { return &Herald{cfg: cfg} }

// status returns nil before the engine is open.
func (h *Herald) status() *nodepb.Packet {
	v := h.cfg.View()
	if v == nil {
		return nil
	}
	return &nodepb.Packet{Sum: &nodepb.Packet_Status{Status: &nodepb.Status{
		Origin: v.Origin.Height, OriginVersion: v.Origin.Version, Position: &v.Position, FinalHeight: v.Final.Height,
		Base: h.cfg.Base(), Executed: h.cfg.Executed(), Genesis: h.cfg.Genesis,
	}}}
}

// Greet tells a new peer, if the engine is open.
func (h *Herald) Greet(id p2p.ID) {
	if status := h.status(); status != nil {
		h.cfg.Sender.Tell(id, status)
	}
}

// Announce tells every peer now.
func (h *Herald) Announce() { h.cfg.Sender.TellAll(h.status()) }

// Update tells every peer if it is time and there is news. An idle chain sends nothing.
func (h *Herald) Update(now time.Time) {
	if now.Sub(h.toldAt) < max(statusInterval, statusPerPeer*time.Duration(len(h.cfg.Peers.All()))) {
		return
	}
	if status := h.status(); status.String() != h.told {
		h.told, h.toldAt = status.String(), now
		h.cfg.Sender.TellAll(status)
	}
}

// Hear takes a peer's status.
func (h *Herald) Hear(from p2p.ID, status *nodepb.Status) {
	if h.cfg.Peers.SetStatus(from, status) {
		h.compareGenesis(from, status.GetGenesis())
	}
}
