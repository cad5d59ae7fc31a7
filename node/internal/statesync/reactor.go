package statesync

import (
	"fmt"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/p2p"
	ssproto "github.com/cometbft/cometbft/proto/tendermint/statesync"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/statesync"
)

// Reactor is CometBFT's snapshot reactor, with a wait for snapshots that can be cancelled.
type Reactor struct {
	*statesync.Reactor
	maxChunks uint32
	// discover waits for peers' answers. Only the goroutine in Sync calls it.
	discover func()
	offers   offers
}

// NewReactor returns a reactor that serves the application's snapshots.
func NewReactor(conf *cfg.StateSyncConfig, snapshots proxy.AppConnSnapshot, query proxy.AppConnQuery, metrics *statesync.Metrics) *Reactor {
	return &Reactor{Reactor: statesync.NewReactor(*conf, snapshots, query, metrics), maxChunks: conf.MaxSnapshotChunks}
}

// SetSwitch implements p2p.Reactor.
func (r *Reactor) SetSwitch(sw p2p.Switcher) { r.Reactor.SetSwitch(discoverySwitch{sw, r}) }

// Receive implements p2p.Reactor. CometBFT's follows a nil pointer for an
// oversized snapshot that comes while no sync is running.
func (r *Reactor) Receive(e p2p.Envelope) {
	if offer, ok := e.Message.(*ssproto.SnapshotsResponse); ok && offer.Chunks > r.maxChunks {
		r.Switch.StopPeerForError(e.Src, fmt.Errorf("its snapshot has %d chunks, above max_snapshot_chunks of %d", offer.Chunks, r.maxChunks))
		return
	}
	if offer, ok := e.Message.(*ssproto.SnapshotsResponse); ok && !r.offers.admit(offer) {
		r.Logger.Debug("Ignoring a snapshot, since others' have filled their room", "peer", e.Src.ID(), "height", offer.Height)
		return
	}
	r.Reactor.Receive(e)
}

// discoverySwitch waits after the reactor's one broadcast, its request for
// snapshots. The reactor's own wait is a sleep in a loop that nothing can end.
type discoverySwitch struct {
	p2p.Switcher
	reactor *Reactor
}

func (s discoverySwitch) BroadcastAsync(e p2p.Envelope) {
	s.Switcher.BroadcastAsync(e)
	s.reactor.discover()
}
