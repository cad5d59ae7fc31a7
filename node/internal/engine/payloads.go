package engine

import (
	"context"
	"math"
	"sync"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// Payloads beyond these limits are not kept, and are fetched when execution gets near.
	maxPayloadsAhead = 1024
	maxPayloadBytes  = 256 << 20
	// alwaysAhead payloads are kept whatever their size, since consensus needs them.
	alwaysAhead = 8
	// keptBehind executed payloads stay at hand for slower peers.
	keptBehind = 2
)

type payloadKey struct {
	height int64
	hash   string
}

func keyOf(h *pb.Header) payloadKey { return payloadKey{h.PayloadHeight, string(h.PayloadHash)} }

// slot holds a payload, or the search for it.
type slot struct {
	payloadKey
	// blockHeight is the highest consensus block that is known to name it.
	blockHeight uint64
	payload     *abci.Payload
	commit      []byte
	// filled is closed once payload is set.
	filled chan struct{}
	search *search
}

// payloadPool holds the payloads from proposal to execution.
type payloadPool struct {
	era *era

	mu    sync.Mutex
	slots map[payloadKey]*slot
	// final gives the hash of the final payload at each height.
	final map[int64]string
	bytes int
	// prunedAt spares a scan when nothing has moved.
	prunedAt [2]int64
}

func newPayloadPool(r *era) *payloadPool {
	return &payloadPool{era: r, slots: map[payloadKey]*slot{}, final: map[int64]string{}}
}

func (p *payloadPool) slot(key payloadKey, blockHeight uint64) *slot {
	s := p.slots[key]
	if s == nil {
		s = &slot{payloadKey: key, filled: make(chan struct{})}
		p.slots[key] = s
	}
	if s.blockHeight == math.MaxUint64 || blockHeight > s.blockHeight {
		s.blockHeight = blockHeight
	}
	return s
}

func (p *payloadPool) hasRoom(height int64) bool {
	ahead := height - p.era.cfg.Driver.Progress().Height
	return ahead <= alwaysAhead || ahead <= maxPayloadsAhead && p.bytes < maxPayloadBytes
}

// put adds a payload of the block at a consensus height, with its commit if that came along.
func (p *payloadPool) put(height int64, blockHeight uint64, payload *abci.Payload, commit []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.hasRoom(height) {
		s := p.slot(payloadKey{height, string(payload.Hash)}, blockHeight)
		s.commit = commit
		p.fill(s, payload)
	}
}

// restore adds a payload from the journal. It stays until its height is executed.
func (p *payloadPool) restore(height int64, payload *abci.Payload) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.fill(p.slot(payloadKey{height, string(payload.Hash)}, math.MaxUint64), payload)
}

func (p *payloadPool) fill(s *slot, payload *abci.Payload) {
	if s.payload != nil || p.slots[s.payloadKey] != s {
		return
	}
	s.payload = payload
	p.bytes += len(payload.Encoded)
	close(s.filled)
	if s.search != nil {
		s.search.cancel()
	}
}

func (p *payloadPool) get(key payloadKey) *abci.Payload {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.slots[key]; s != nil {
		return s.payload
	}
	return nil
}

func (p *payloadPool) holds(height int64, match func(*abci.Payload) bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for key, s := range p.slots {
		if key.height == height && s.payload != nil && match(s.payload) {
			return true
		}
	}
	return false
}

// want starts to get hold of a block's payload. It returns nil if execution is too far behind.
func (p *payloadPool) want(h *pb.Header, attachment []byte, from p2p.ID) *slot {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.hasRoom(h.PayloadHeight) {
		return nil
	}
	s := p.slot(keyOf(h), h.Height)
	if s.payload == nil && s.search == nil {
		s.search = p.startSearch(s, attachment, from)
	}
	return s
}

// await returns a slot's payload and commit, or nil if ctx ends first.
func (p *payloadPool) await(ctx context.Context, s *slot) (*abci.Payload, []byte) {
	select {
	case <-s.filled:
	case <-ctx.Done():
		return nil, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return s.payload, s.commit
}

// markFinal saves the payloads of final blocks from being dropped as abandoned.
func (p *payloadPool) markFinal(finals []consensus.Final) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, f := range finals {
		p.markLocked(f.Block.Header)
	}
}

func (p *payloadPool) markLocked(h *pb.Header) {
	if ahead := h.PayloadHeight - p.era.cfg.Driver.Progress().Height; len(h.PayloadHash) > 0 && ahead > 0 && ahead <= maxPayloadsAhead {
		p.final[h.PayloadHeight] = string(h.PayloadHash)
	}
}

// wantFinal is want for the executor, which reads its blocks from the store.
func (p *payloadPool) wantFinal(h *pb.Header) *slot {
	p.mu.Lock()
	p.markLocked(h)
	p.mu.Unlock()
	return p.want(h, nil, "")
}

// prune drops payloads that are executed, or whose blocks were abandoned.
func (p *payloadPool) prune(finalHeight uint64, executed int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if at := [2]int64{int64(finalHeight), executed}; at != p.prunedAt {
		p.prunedAt = at
	} else {
		return
	}
	for key, s := range p.slots {
		if key.height > executed-keptBehind && (key.height > executed || s.payload != nil) &&
			(s.blockHeight > finalHeight || p.final[key.height] == key.hash) {
			continue
		}
		delete(p.slots, key)
		if s.payload != nil {
			p.bytes -= len(s.payload.Encoded)
		} else if s.search != nil {
			s.search.cancel()
		}
	}
	for height := range p.final {
		if height <= executed-keptBehind {
			delete(p.final, height)
		}
	}
}

// busy reports whether enough waits for execution that fetching more should pause.
func (p *payloadPool) busy(tip *pb.Header) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	ahead := tip.PayloadHeight - p.era.cfg.Driver.Progress().Height
	return ahead > maxPayloadsAhead/4 || ahead > alwaysAhead && p.bytes > maxPayloadBytes/8
}

// branch returns what a child of the tip builds on.
func (p *payloadPool) branch(s consensus.Status, executed int64) *abci.Branch {
	b := &abci.Branch{Status: s, Ledger: p.era.chain}
	if s.Tip.PayloadHeight-executed > alwaysAhead {
		return b
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	b.Complete = true
	for height := executed + 1; height <= s.Tip.PayloadHeight; height++ {
		key := payloadKey{height, p.final[height]}
		if height > s.Final.PayloadHeight {
			key = keyOf(s.Tip)
		}
		if held := p.slots[key]; held != nil && held.payload != nil {
			b.InFlight = append(b.InFlight, held.payload)
		} else {
			b.Complete = false
		}
	}
	return b
}
