package main

import (
	"log"
	"sync/atomic"

	"github.com/cometbft/cometbft/p2p"
	ssproto "github.com/cometbft/cometbft/proto/tendermint/statesync"
	"github.com/cometbft/cometbft/statesync"
)

// offer says which snapshot the mock claims to have. It never serves a chunk.
type offer int

const (
	offerNothing offer = iota
	offerFalseHeight
	// offerAndStall repeats the newest offer of an honest peer.
	offerAndStall
)

type snapshotReactor struct {
	p2p.BaseReactor
	offer  offer
	newest atomic.Pointer[ssproto.SnapshotsResponse]
}

func newSnapshotReactor(offer offer) *snapshotReactor {
	r := &snapshotReactor{offer: offer}
	r.BaseReactor = *p2p.NewBaseReactor("snapshots", r)
	if offer == offerFalseHeight {
		r.newest.Store(&ssproto.SnapshotsResponse{Height: falseHeight, Format: 1, Chunks: 1, Hash: []byte("made up")})
	}
	return r
}

// GetChannels implements [p2p.Reactor].
func (r *snapshotReactor) GetChannels() []*p2p.ChannelDescriptor {
	return []*p2p.ChannelDescriptor{
		{ID: statesync.SnapshotChannel, Priority: 1, MessageType: &ssproto.Message{}},
		{ID: statesync.ChunkChannel, Priority: 1, MessageType: &ssproto.Message{}},
	}
}

func (r *snapshotReactor) refresh() {
	if r.offer == offerAndStall && r.newest.Load() == nil {
		r.Switch.TryBroadcast(p2p.Envelope{ChannelID: statesync.SnapshotChannel, Message: &ssproto.SnapshotsRequest{}})
	}
}

// Receive implements [p2p.Reactor].
func (r *snapshotReactor) Receive(e p2p.Envelope) {
	switch msg := e.Message.(type) {
	case *ssproto.SnapshotsResponse:
		if r.offer == offerAndStall && msg.Height > r.newest.Load().GetHeight() {
			r.newest.Store(msg)
			log.Print("knows a snapshot")
		}
	case *ssproto.SnapshotsRequest:
		if newest := r.newest.Load(); r.offer != offerNothing && newest != nil {
			e.Src.Send(p2p.Envelope{ChannelID: statesync.SnapshotChannel, Message: newest})
		}
	case *ssproto.ChunkRequest:
		log.Print("asked for a chunk by ", e.Src.ID())
	}
}
