// Package blocksync fetches blocks: what the machine asks for near the tip, and
// long ranges from several peers at once.
package blocksync

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	// farBehind is how many blocks a peer must be ahead for ranges to be fetched side by side.
	farBehind    = 32
	maxSpans     = 8
	spansPerPeer = 2
	spanBlocks   = limits.AnswerBlocks
	// maxHeldBytes bounds the answers that wait for an earlier span.
	maxHeldBytes = 32 << 20
	// doubtFor is how long the word of a peer that failed to deliver is not taken.
	doubtFor = 30 * time.Second
)

// span is a range of heights asked of one peer.
type span struct {
	from, to uint64
	id       uint64
	peer     p2p.ID
	askedAt  time.Time
	answer   *Delivery
	// deferred says that its answer found no room, so it is asked for again when it is first.
	deferred bool
}

// Machine is the state machine. Only the loop has it, so only the loop can call a [Syncer].
type Machine interface {
	Status() consensus.Status
	Pending() []consensus.Final
	Receive(now time.Time, from consensus.Peer, msg *pb.Message) error
}

// Pool takes the payloads that come with blocks.
type Pool interface {
	Put(height int64, blockHeight uint64, payload *chain.Payload, commit []byte)
	Busy(tip *pb.Header) bool
}

// Config is what a syncer works with.
type Config struct {
	Origin origin.Place
	// Executed returns the ABCI height that the application has reached.
	Executed func() int64
	Payloads Pool
	Sender   interface {
		Ask(to p2p.ID, request *nodepb.Packet) bool
	}
	Peers *peers.Table
	Drop  func(p2p.ID, error)
	Board interface {
		CatchingUp() bool
		SetCatchingUp(bool) bool
	}
	Timeout time.Duration
	Logger  log.Logger
}

// Syncer decides what to ask of whom, and gives the answers to the machine in order.
type Syncer struct {
	cfg   Config
	spans []*span
	// overtaken holds spans whose blocks came another way. They must still be answered
	// in time, or a peer could hold up one after the other and never be doubted.
	overtaken []*span
	// gainedAt is when a span last brought blocks.
	gainedAt time.Time
	// fetchedTo is what need became when any answer last moved it, at fetchedAt.
	fetchedTo    uint64
	fetchedAt    time.Time
	loggedAt     time.Time
	loggedHeight int64
}

// New returns a syncer that has asked for nothing.
func New(cfg Config) *Syncer { return &Syncer{cfg: cfg} }

// firstPayload returns the first ABCI height whose payload is to come with its block.
func (s *Syncer) firstPayload(m Machine) int64 {
	return max(m.Status().Tip.PayloadHeight, s.cfg.Executed()) + 1
}

func (s *Syncer) request(m Machine, to p2p.ID, request *pb.ChainRequest) uint64 {
	request.Id, request.PayloadsFrom = rand.Uint64(), s.firstPayload(m)
	s.cfg.Sender.Ask(to, wire.Consensus(&pb.Message{Sum: &pb.Message_ChainRequest{ChainRequest: request}}))
	return request.Id
}

// Fetch sends the machine's requests, unless spans are bringing blocks anyway.
func (s *Syncer) Fetch(now time.Time, m Machine, fetches []consensus.Fetch) {
	for _, f := range fetches {
		if !s.gaining(now) && !s.cfg.Payloads.Busy(m.Status().Tip) {
			s.request(m, p2p.ID(f.Peer), f.Request)
		}
	}
}

func (s *Syncer) gaining(now time.Time) bool {
	return len(s.spans) > 0 && now.Sub(s.gainedAt) < s.cfg.Timeout
}

// patience is how long a peer has to answer for a span.
func (s *Syncer) patience() time.Duration { return max(3*s.cfg.Timeout, 5*time.Second) }

// heldUp reports whether the node is where its last answer left it, and waits
// for the next. A block from live consensus shows that it is not behind after all.
func (s *Syncer) heldUp(now time.Time, m Machine) bool {
	return len(s.spans) > 0 && need(m) == s.fetchedTo && now.Sub(s.fetchedAt) < s.patience()+s.cfg.Timeout
}

// Take handles an answer that was asked for.
func (s *Syncer) Take(now time.Time, m Machine, d *Delivery) {
	id := d.chain.Id
	s.overtaken = slices.DeleteFunc(s.overtaken, func(sp *span) bool { return sp.id == id })
	switch i := slices.IndexFunc(s.spans, func(sp *span) bool { return sp.id == id && sp.peer == d.from }); {
	case i < 0:
		s.apply(now, m, d)
	case i == 0 || s.heldBytes()+d.size <= maxHeldBytes:
		s.spans[i].answer = d
	default:
		s.spans[i].id, s.spans[i].peer, s.spans[i].deferred = 0, "", true
	}
	s.Advance(now, m)
}

func (s *Syncer) heldBytes() (size int) {
	for _, sp := range s.spans {
		if sp.answer != nil {
			size += sp.answer.size
		}
	}
	return size
}

// apply gives an answer to the machine, and keeps the payloads of the blocks that it took.
func (s *Syncer) apply(now time.Time, m Machine, d *Delivery) {
	before := need(m)
	if err := m.Receive(now, consensus.Peer(d.from), &pb.Message{Sum: &pb.Message_Chain{Chain: d.chain}}); err != nil {
		s.cfg.Drop(d.from, err)
		return
	}
	if need(m) > before {
		s.fetchedTo, s.fetchedAt = need(m), now
	}
	taken := map[payloads.Key]bool{payloads.KeyOf(m.Status().Tip): true}
	for _, f := range m.Pending() {
		taken[payloads.KeyOf(f.Block.Header)] = true
	}
	for i, entry := range d.chain.Entries {
		h, load := entry.Block.Header, d.loads[i]
		if load.Payload == nil || !taken[payloads.KeyOf(h)] {
			continue
		}
		delete(taken, payloads.KeyOf(h))
		// If this fails, the fault is not the peer's. The executor will ask for the payload, and wait.
		if payload, err := payloads.Decode(load.Payload); err == nil {
			s.cfg.Payloads.Put(h.PayloadHeight, h.Height, payload, load.Commit)
		} else {
			s.cfg.Logger.Error("A certified payload cannot be read", "height", h.PayloadHeight, "err", err)
		}
	}
}

// need returns the first height that has no certificate here.
func need(m Machine) uint64 { return m.Status().Tip.Height + 1 }

// Advance applies the answers that are next in order, and asks for more.
func (s *Syncer) Advance(now time.Time, m Machine) {
	for len(s.spans) > 0 && s.settleFirst(now, m) {
		s.spans = s.spans[1:]
	}
	for _, sp := range slices.Concat(s.spans, s.overtaken) {
		if sp.answer == nil && sp.peer != "" && (now.Sub(sp.askedAt) > s.patience() || s.cfg.Peers.Status(sp.peer) == nil) {
			s.doubt(now, sp, "it did not answer in time")
		}
	}
	s.overtaken = slices.DeleteFunc(s.overtaken, func(sp *span) bool { return sp.peer == "" })
	next, firstPayload := need(m), s.firstPayload(m)
	sources := s.cfg.Peers.Matching(func(p peers.Peer) bool {
		return peers.Shares(p.Status, s.cfg.Origin) && p.Status.FinalHeight >= next &&
			p.Status.Base <= firstPayload && !p.Doubted(now)
	})
	var target uint64
	for _, p := range sources {
		target = max(target, p.Status.FinalHeight)
	}
	s.spans = slices.DeleteFunc(s.spans, func(sp *span) bool { return sp.from > target })
	if len(s.spans) > 0 || target >= next+farBehind {
		s.plan(next, target)
	}
	if !s.cfg.Payloads.Busy(m.Status().Tip) {
		s.assign(now, m, sources)
	}
	s.report(now, m, sources)
}

// settleFirst applies the first span's answer, and reports whether the span is done.
func (s *Syncer) settleFirst(now time.Time, m Machine) bool {
	first, before := s.spans[0], need(m)
	if first.answer != nil && first.to >= before && !s.cfg.Payloads.Busy(m.Status().Tip) {
		s.apply(now, m, first.answer)
		switch {
		case need(m) > before:
			s.gainedAt = now
			first.id, first.peer, first.answer = 0, "", nil
		case first.from > m.Status().Final.Height+1:
			// The tip here may be a rival of the final block at its height.
			first.from, first.id, first.peer, first.answer = first.from-1, 0, "", nil
			return false
		default:
			s.doubt(now, first, "its answer brought no block")
			return false
		}
		first.from = need(m)
	}
	if first.to >= need(m) {
		return false
	}
	if first.peer != "" && first.answer == nil && len(s.overtaken) < maxSpans {
		s.overtaken = append(s.overtaken, first)
	}
	return true
}

func (s *Syncer) doubt(now time.Time, sp *span, reason string) {
	if s.cfg.Peers.Doubt(sp.peer, now, doubtFor) {
		s.cfg.Logger.Info("Fetching blocks elsewhere for a while", "peer", sp.peer, "because", reason)
	}
	sp.id, sp.peer, sp.answer = 0, "", nil
}

func (s *Syncer) plan(next, target uint64) {
	from := next
	if len(s.spans) > 0 {
		from = s.spans[len(s.spans)-1].to + 1
	}
	for len(s.spans) < maxSpans && from <= target && from < next+maxSpans*spanBlocks {
		to := min(from+spanBlocks-1, target)
		s.spans, from = append(s.spans, &span{from: from, to: to}), to+1
	}
}

// assign gives each open span to the least busy peer that claims to have it.
func (s *Syncer) assign(now time.Time, m Machine, sources []peers.Peer) {
	load := map[p2p.ID]int{}
	for _, sp := range s.spans {
		if sp.answer == nil {
			load[sp.peer]++
		}
	}
	for i, sp := range s.spans {
		if sp.peer != "" || sp.deferred && i > 0 {
			continue
		}
		for _, p := range sources {
			if p.Status.FinalHeight >= sp.from && load[p.ID] < spansPerPeer && (sp.peer == "" || load[p.ID] < load[sp.peer]) {
				sp.peer = p.ID
			}
		}
		if sp.peer != "" {
			load[sp.peer]++
			sp.askedAt = now
			sp.id = s.request(m, sp.peer, &pb.ChainRequest{From: sp.from, Count: uint32(sp.to - sp.from + 1)})
		}
	}
}
