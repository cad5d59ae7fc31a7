// Package payloads holds payloads from proposal to execution, and gets hold of those that are missing.
package payloads

import (
	"bytes"
	"context"
	"math"
	"sync"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/tasks"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	// Payloads beyond these limits are not kept, and are fetched when execution gets near.
	maxPayloadsAhead = 1024
	maxPayloadBytes  = 256 << 20
	maxSearchesAhead = 16
	// AlwaysAhead payloads are kept whatever their size, since consensus needs them.
	AlwaysAhead = 8
	// keptBehind executed payloads stay at hand for slower peers.
	keptBehind = 2
	// txOverhead is a transaction's slice and key.
	txOverhead = 24 + 32
)

// Key names a payload by its ABCI height and its hash.
type Key struct {
	Height int64
	Hash   string
}

// KeyOf returns the key of the payload that a header names.
func KeyOf(h *pb.Header) Key { return Key{h.PayloadHeight, string(h.PayloadHash)} }

// Slot holds a payload, or the search for it.
type Slot struct {
	Key
	// blockHeight is the highest consensus block that is known to name it.
	blockHeight uint64
	payload     *chain.Payload
	commit      []byte
	// kept says that a vote may rest on the payload.
	kept bool
	// filled is closed once payload is set, or will never be.
	filled chan struct{}
	search *search
}

// Config is what a pool works with.
type Config struct {
	Progress func() *chain.Progress
	Txs      TxSource
	Frames   Frames
	// Gossiped says that peers have this node's transactions before it proposes them.
	Gossiped bool
	Peers    interface {
		Pick(func(peers.Peer) bool) p2p.ID
	}
	Sender interface {
		Ask(to p2p.ID, request *nodepb.Packet) bool
	}
	// Tasks runs the searches.
	Tasks   *tasks.Group
	Timeout time.Duration
}

// Pool holds the payloads from proposal to execution. It is safe for concurrent use.
type Pool struct {
	cfg Config

	mu    sync.Mutex
	slots map[Key]*Slot
	// final gives the hash of the final payload at each height.
	final map[int64]string
	// bytes is the memory that payloads take. Commits are not verified yet, so they have room of their own.
	bytes, commitBytes int
	searches           int
	// prunedAt spares a scan when nothing has moved.
	prunedAt [2]int64
}

// NewPool returns an empty pool.
func NewPool(cfg Config) *Pool {
	return &Pool{cfg: cfg, slots: map[Key]*Slot{}, final: map[int64]string{}}
}

func (p *Pool) slot(key Key, blockHeight uint64) *Slot {
	s := p.slots[key]
	if s == nil {
		s = &Slot{Key: key, filled: make(chan struct{})}
		p.slots[key] = s
	}
	if s.blockHeight == math.MaxUint64 || blockHeight > s.blockHeight {
		s.blockHeight = blockHeight
	}
	return s
}

func (p *Pool) hasRoom(height int64) bool {
	ahead := height - p.cfg.Progress().Height
	return ahead <= AlwaysAhead || ahead <= maxPayloadsAhead && p.bytes < maxPayloadBytes
}

// Put adds a payload of the block at a consensus height, with its commit if that came along.
func (p *Pool) Put(height int64, blockHeight uint64, payload *chain.Payload, commit []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.hasRoom(height) {
		s := p.slot(Key{height, string(payload.Hash)}, blockHeight)
		if s.commit == nil && len(commit) > 0 && p.commitBytes+len(commit) <= limits.MaxCommitBytes {
			s.commit, p.commitBytes = bytes.Clone(commit), p.commitBytes+len(commit)
		}
		s.kept = true
		p.fill(s, payload)
	}
}

// Keep holds on to a block's payload from before a vote for it.
func (p *Pool) Keep(h *pb.Header, payload *chain.Payload) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.slot(KeyOf(h), h.Height)
	s.kept = true
	p.fill(s, payload)
}

// Reject drops the payload of an invalid block, unless another block needs it.
// Otherwise each faulty leader of a height could add one of the largest size.
func (p *Pool) Reject(h *pb.Header) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.slots[KeyOf(h)]; s != nil && s.payload != nil && !s.kept && p.final[s.Height] != s.Hash {
		p.drop(s)
	}
}

// Restore adds a payload from the journal. It stays until its height is executed.
func (p *Pool) Restore(height int64, payload *chain.Payload) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.slot(Key{height, string(payload.Hash)}, math.MaxUint64)
	s.kept = true
	p.fill(s, payload)
}

func (p *Pool) fill(s *Slot, payload *chain.Payload) {
	if s.payload != nil || p.slots[s.Key] != s {
		return
	}
	s.payload = payload
	p.bytes += weight(payload)
	p.settle(s)
}

// weight is the memory that a payload takes, both encoded and decoded.
func weight(payload *chain.Payload) int { return 2*len(payload.Encoded) + txOverhead*len(payload.Txs) }

// settle ends the wait for a payload.
func (p *Pool) settle(s *Slot) {
	close(s.filled)
	if s.search != nil {
		s.search.cancel()
		s.search = nil
		p.searches--
	}
}

func (p *Pool) drop(s *Slot) {
	delete(p.slots, s.Key)
	p.commitBytes -= len(s.commit)
	if s.payload != nil {
		p.bytes -= weight(s.payload)
	} else {
		p.settle(s)
	}
}

// found ends a search. The room may have gone since it began.
func (p *Pool) found(s *Slot, payload *chain.Payload) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.hasRoom(s.Height) {
		p.fill(s, payload)
	} else if s.payload == nil && p.slots[s.Key] == s {
		p.drop(s)
	}
}

// Get returns nil if the payload is not held.
func (p *Pool) Get(key Key) *chain.Payload {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.slots[key]; s != nil {
		return s.payload
	}
	return nil
}

// Holds reports whether a payload of a height has this encoding.
func (p *Pool) Holds(height int64, encoded []byte) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for key, s := range p.slots {
		if key.Height == height && s.payload != nil && bytes.Equal(s.payload.Encoded, encoded) {
			return true
		}
	}
	return false
}

// Want starts to get hold of a block's payload. It returns nil if execution is too far behind.
func (p *Pool) Want(h *pb.Header, attachment []byte, from p2p.ID) *Slot {
	p.mu.Lock()
	defer p.mu.Unlock()
	far := h.PayloadHeight-p.cfg.Progress().Height > AlwaysAhead
	if !p.hasRoom(h.PayloadHeight) || far && p.searches >= maxSearchesAhead && p.slots[KeyOf(h)] == nil {
		return nil
	}
	s := p.slot(KeyOf(h), h.Height)
	if s.payload == nil && s.search == nil {
		s.search = p.startSearch(s, attachment, from)
		p.searches++
	}
	return s
}

// Await returns a slot's payload and commit, or nil if ctx ends or the slot is dropped first.
func (p *Pool) Await(ctx context.Context, s *Slot) (*chain.Payload, []byte) {
	select {
	case <-s.filled:
	case <-ctx.Done():
		return nil, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return s.payload, s.commit
}

// CommitAt returns the commit that came with the final payload of a height, or nil.
func (p *Pool) CommitAt(height int64) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.slots[Key{height, p.final[height]}]; s != nil {
		return s.commit
	}
	return nil
}

// MarkFinal saves the payloads of final blocks from being dropped as abandoned.
func (p *Pool) MarkFinal(finals []consensus.Final) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, f := range finals {
		p.markLocked(f.Block.Header)
	}
}

// markLocked also takes the latest executed heights, since an imported block may become final afterwards.
func (p *Pool) markLocked(h *pb.Header) {
	if ahead := h.PayloadHeight - p.cfg.Progress().Height; len(h.PayloadHash) > 0 && ahead > -keptBehind && ahead <= maxPayloadsAhead {
		p.final[h.PayloadHeight] = string(h.PayloadHash)
	}
}

// WantFinal is Want for the executor, which reads its blocks from the store.
func (p *Pool) WantFinal(h *pb.Header) *Slot {
	p.mu.Lock()
	p.markLocked(h)
	p.mu.Unlock()
	return p.Want(h, nil, "")
}

// Prune drops payloads that are executed, or whose blocks were abandoned.
func (p *Pool) Prune(finalHeight uint64, executed int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if at := [2]int64{int64(finalHeight), executed}; at != p.prunedAt {
		p.prunedAt = at
	} else {
		return
	}
	for key, s := range p.slots {
		if key.Height > executed-keptBehind && (key.Height > executed || s.payload != nil) &&
			(s.blockHeight > finalHeight || p.final[key.Height] == key.Hash) {
			continue
		}
		p.drop(s)
	}
	for height := range p.final {
		if height <= executed-keptBehind {
			delete(p.final, height)
		}
	}
}

// Busy reports whether enough waits for execution that fetching more should pause.
func (p *Pool) Busy(tip *pb.Header) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	ahead := tip.PayloadHeight - p.cfg.Progress().Height
	return ahead > maxPayloadsAhead/4 || ahead > AlwaysAhead && p.bytes > maxPayloadBytes/4
}

// Branch returns what a child of the tip builds on.
func (p *Pool) Branch(s consensus.Status, executed int64, ledger chain.Ledger) *chain.Branch {
	b := &chain.Branch{Status: s, Ledger: ledger}
	if s.Tip.PayloadHeight-executed > AlwaysAhead {
		return b
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	b.Complete = true
	for height := executed + 1; height <= s.Tip.PayloadHeight; height++ {
		key := Key{height, p.final[height]}
		if height > s.Final.PayloadHeight {
			key = KeyOf(s.Tip)
		}
		if held := p.slots[key]; held != nil && held.payload != nil {
			b.InFlight = append(b.InFlight, held.payload)
		} else {
			b.Complete = false
		}
	}
	return b
}
