package statesync

import (
	"crypto/sha256"
	"sync"

	ssproto "github.com/cometbft/cometbft/proto/tendermint/statesync"
)

const (
	// smallOfferBytes holds the hashes of about 1,900 chunks, as the Cosmos SDK lists them.
	smallOfferBytes = 64 << 10
	// maxOffersBytes is the room for all larger offers. It holds eight of the largest.
	maxOffersBytes = 32 << 20
)

// offers bounds the snapshots on offer in one round of state sync. CometBFT
// keeps ten from each peer, of up to 4 MB each, and equal ones only once.
type offers struct {
	mu    sync.Mutex
	bytes int
	known map[[sha256.Size]byte]bool
}

func (o *offers) admit(offer *ssproto.SnapshotsResponse) bool {
	if offer.Size() <= smallOfferBytes {
		return true
	}
	encoded, err := offer.Marshal()
	if err != nil {
		return false
	}
	digest := sha256.Sum256(encoded)
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.known[digest] && o.bytes+len(encoded) <= maxOffersBytes {
		if o.known == nil {
			o.known = map[[sha256.Size]byte]bool{}
		}
		o.known[digest], o.bytes = true, o.bytes+len(encoded)
	}
	return o.known[digest]
}

func (o *offers) reset() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.bytes, o.known = 0, nil
}
