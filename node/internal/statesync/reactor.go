package statesync

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	ssproto "github.com/cometbft/cometbft/proto/tendermint/statesync"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/statesync"
)

// Reactor is CometBFT's snapshot reactor, with a wait for snapshots that can be cancelled.
type Reactor struct {
	*statesync.Reactor
	maxChunks uint32
	// discover asks peers and waits for their answers. Only the goroutine in Sync calls it.
	discover func()
	offers   offers

	mu    sync.Mutex
	peers map[p2p.Peer]bool
}

// NewReactor returns a reactor that serves the application's snapshots.
func NewReactor(conf *cfg.StateSyncConfig, snapshots proxy.AppConnSnapshot, query proxy.AppConnQuery, metrics *statesync.Metrics) *Reactor {
	r := &Reactor{Reactor: statesync.NewReactor(*conf, snapshots, query, metrics), maxChunks: conf.MaxSnapshotChunks, peers: map[p2p.Peer]bool{}}
	r.SetLogger(log.NewNopLogger())
	return r
}

// SetLogger implements p2p.Reactor.
func (r *Reactor) SetLogger(logger log.Logger) { r.Reactor.SetLogger(discoveryLogger{logger, r}) }

// AddPeer implements p2p.Reactor.
func (r *Reactor) AddPeer(peer p2p.Peer) {
	r.mu.Lock()
	r.peers[peer] = true
	r.mu.Unlock()
	r.Reactor.AddPeer(peer)
}

// RemovePeer implements p2p.Reactor.
func (r *Reactor) RemovePeer(peer p2p.Peer, reason any) {
	r.mu.Lock()
	delete(r.peers, peer)
	r.mu.Unlock()
	r.Reactor.RemovePeer(peer, reason)
}

func (r *Reactor) connected() []p2p.Peer {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.peers))
}

func (r *Reactor) requestSnapshots() {
	for _, peer := range r.connected() {
		peer.Send(p2p.Envelope{ChannelID: statesync.SnapshotChannel, Message: &ssproto.SnapshotsRequest{}})
	}
}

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

// syncBegins is what CometBFT's Sync logs once it takes offers, before it picks one.
const syncBegins = "Requesting snapshots from known peers"

// discoveryLogger runs our wait for offers inside Sync, whose own is a sleep in a loop that
// nothing can end. On v0.38 that line of the log is the only call there that reaches us.
type discoveryLogger struct {
	log.Logger
	reactor *Reactor
}

func (l discoveryLogger) Debug(message string, keyvals ...any) {
	l.Logger.Debug(message, keyvals...)
	if message == syncBegins {
		l.reactor.discover()
	}
}
