package engine

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// farBehind is how many blocks a peer must be ahead for ranges to be fetched side by side.
	farBehind    = 32
	maxSpans     = 8
	spansPerPeer = 2
	// maxAsked bounds the requests whose answers are still accepted.
	maxAsked = 64
	// doubtFor is how long the word of a peer that failed to deliver is not taken.
	doubtFor    = 30 * time.Second
	logInterval = 5 * time.Second
)

// span is a range of heights asked of one peer.
type span struct {
	from, to uint64
	id       uint64
	peer     p2p.ID
	askedAt  time.Time
	answer   *delivery
}

// delivery is an answer with its payloads hashed.
type delivery struct {
	from     p2p.ID
	chain    *pb.Chain
	payloads []*abci.Payload
}

// rangeSync fetches blocks: what the machine asks for near the tip, and long
// ranges from several peers at once. Only deliver runs off the loop.
type rangeSync struct {
	era   *era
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

	mu    sync.Mutex
	asked []askedOf
}

type askedOf struct {
	id   uint64
	peer p2p.ID
}

func newRangeSync(r *era) *rangeSync { return &rangeSync{era: r} }

func (s *rangeSync) request(to p2p.ID, request *pb.ChainRequest) uint64 {
	request.Id = rand.Uint64()
	request.PayloadsFrom = max(s.era.machine.Status().Tip.PayloadHeight, s.era.cfg.Driver.Progress().Height) + 1
	s.mu.Lock()
	s.asked = append(s.asked[max(0, len(s.asked)+1-maxAsked):], askedOf{request.Id, to})
	s.mu.Unlock()
	s.era.sendPeer(to, network.Sync, consensusPacket(&pb.Message{Sum: &pb.Message_ChainRequest{ChainRequest: request}}))
	return request.Id
}

// fetch sends the machine's requests, unless spans are bringing blocks anyway.
func (s *rangeSync) fetch(now time.Time, fetches []consensus.Fetch) {
	for _, f := range fetches {
		if !s.gaining(now) && !s.era.payloads.busy(s.era.machine.Status().Tip) {
			s.request(p2p.ID(f.Peer), f.Request)
		}
	}
}

func (s *rangeSync) gaining(now time.Time) bool {
	return len(s.spans) > 0 && now.Sub(s.gainedAt) < s.era.cfg.Timing.Timeout
}

// patience is how long a peer has to answer for a span.
func (s *rangeSync) patience() time.Duration { return max(3*s.era.cfg.Timing.Timeout, 5*time.Second) }

// heldUp reports whether the node is where its last answer left it, and waits
// for the next. A block from live consensus shows that it is not behind after all.
func (s *rangeSync) heldUp(now time.Time) bool {
	return len(s.spans) > 0 && s.need() == s.fetchedTo && now.Sub(s.fetchedAt) < s.patience()+s.era.cfg.Timing.Timeout
}

// deliver takes an answer that was asked for. It hashes the payloads on the peer's goroutine.
func (s *rangeSync) deliver(from p2p.ID, chain *pb.Chain) {
	s.mu.Lock()
	i := slices.Index(s.asked, askedOf{chain.GetId(), from})
	if i >= 0 {
		s.asked = slices.Delete(s.asked, i, i+1)
	}
	s.mu.Unlock()
	if i < 0 {
		return
	}
	d := &delivery{from: from, chain: chain, payloads: make([]*abci.Payload, len(chain.Entries))}
	for i, entry := range chain.Entries {
		if entry.Payload == nil {
			continue
		}
		payload, err := abci.NewPayload(entry.Payload, nil)
		if err != nil || !bytes.Equal(payload.Hash, entry.Block.GetHeader().GetPayloadHash()) {
			s.era.cfg.Network.Drop(from, fmt.Errorf("the payload of block %d does not match its header", entry.Block.GetHeader().GetHeight()))
			return
		}
		d.payloads[i] = payload
	}
	s.era.post(func(now time.Time) {
		s.overtaken = slices.DeleteFunc(s.overtaken, func(sp *span) bool { return sp.id == chain.Id })
		if i := slices.IndexFunc(s.spans, func(sp *span) bool { return sp.id == chain.Id }); i >= 0 {
			s.spans[i].answer = d
		} else {
			s.apply(now, d)
		}
		s.advance(now)
	})
}

// apply gives an answer to the machine, and keeps the payloads of the blocks that it took.
func (s *rangeSync) apply(now time.Time, d *delivery) {
	m, before := s.era.machine, s.need()
	if err := m.Receive(now, consensus.Peer(d.from), &pb.Message{Sum: &pb.Message_Chain{Chain: d.chain}}); err != nil {
		s.era.cfg.Network.Drop(d.from, err)
		return
	}
	if s.need() > before {
		s.fetchedTo, s.fetchedAt = s.need(), now
	}
	taken := map[payloadKey]bool{keyOf(m.Status().Tip): true}
	for _, f := range m.Pending() {
		taken[keyOf(f.Block.Header)] = true
	}
	for i, entry := range d.chain.Entries {
		if h := entry.Block.Header; d.payloads[i] != nil && taken[keyOf(h)] {
			s.era.payloads.put(h.PayloadHeight, h.Height, d.payloads[i], entry.Commit)
		}
	}
}

// need returns the first height that has no certificate here.
func (s *rangeSync) need() uint64 { return s.era.machine.Status().Tip.Height + 1 }

// advance applies the answers that are next in order, and asks for more.
func (s *rangeSync) advance(now time.Time) {
	for len(s.spans) > 0 && s.settleFirst(now) {
		s.spans = s.spans[1:]
	}
	for _, sp := range slices.Concat(s.spans, s.overtaken) {
		if sp.answer == nil && sp.peer != "" && (now.Sub(sp.askedAt) > s.patience() || s.era.peers.status(sp.peer) == nil) {
			s.doubt(now, sp, "it did not answer in time")
		}
	}
	s.overtaken = slices.DeleteFunc(s.overtaken, func(sp *span) bool { return sp.peer == "" })
	status := s.era.machine.Status()
	sources := s.era.peers.matching(func(p *peer) bool {
		return p.status != nil && p.status.Origin == s.era.origin && p.status.FinalHeight >= s.need() &&
			p.status.Base <= max(status.Tip.PayloadHeight, s.era.cfg.Driver.Progress().Height)+1 && now.After(p.doubtedUntil)
	})
	var target uint64
	for _, p := range sources {
		target = max(target, p.status.FinalHeight)
	}
	s.spans = slices.DeleteFunc(s.spans, func(sp *span) bool { return sp.from > target })
	if len(s.spans) > 0 || target >= s.need()+farBehind {
		s.plan(target)
	}
	if !s.era.payloads.busy(status.Tip) {
		s.assign(now, sources)
	}
	s.report(now, sources)
}

// settleFirst applies the first span's answer, and reports whether the span is done.
func (s *rangeSync) settleFirst(now time.Time) bool {
	first, before := s.spans[0], s.need()
	if first.answer != nil && first.to >= before && !s.era.payloads.busy(s.era.machine.Status().Tip) {
		s.apply(now, first.answer)
		switch {
		case s.need() > before:
			s.gainedAt = now
			first.id, first.peer, first.answer = 0, "", nil
		case first.from > s.era.machine.Status().Final.Height+1:
			// The tip here may be a rival of the final block at its height.
			first.from, first.id, first.peer, first.answer = first.from-1, 0, "", nil
			return false
		default:
			s.doubt(now, first, "its answer brought no block")
			return false
		}
		first.from = s.need()
	}
	if first.to >= s.need() {
		return false
	}
	if first.peer != "" && first.answer == nil && len(s.overtaken) < maxSpans {
		s.overtaken = append(s.overtaken, first)
	}
	return true
}

func (s *rangeSync) doubt(now time.Time, sp *span, reason string) {
	s.era.peers.with(sp.peer, func(p *peer) {
		if now.After(p.doubtedUntil) {
			s.era.cfg.Logger.Info("Fetching blocks elsewhere for a while", "peer", p.id, "because", reason)
		}
		p.doubtedUntil = now.Add(doubtFor)
	})
	sp.id, sp.peer, sp.answer = 0, "", nil
}

func (s *rangeSync) plan(target uint64) {
	from := s.need()
	if len(s.spans) > 0 {
		from = s.spans[len(s.spans)-1].to + 1
	}
	for len(s.spans) < maxSpans && from <= target && from < s.need()+maxSpans*answerBlocks {
		to := min(from+answerBlocks-1, target)
		s.spans, from = append(s.spans, &span{from: from, to: to}), to+1
	}
}

// assign gives each open span to the least busy peer that claims to have it.
func (s *rangeSync) assign(now time.Time, sources []peer) {
	load := map[p2p.ID]int{}
	for _, sp := range s.spans {
		if sp.answer == nil {
			load[sp.peer]++
		}
	}
	for _, sp := range s.spans {
		if sp.peer != "" {
			continue
		}
		for _, p := range sources {
			if p.status.FinalHeight >= sp.from && load[p.id] < spansPerPeer && (sp.peer == "" || load[p.id] < load[sp.peer]) {
				sp.peer = p.id
			}
		}
		if sp.peer != "" {
			load[sp.peer]++
			sp.askedAt = now
			sp.id = s.request(sp.peer, &pb.ChainRequest{From: sp.from, Count: uint32(sp.to - sp.from + 1)})
		}
	}
}

// report logs progress. It counts as catching up only on blocks received, never on a peer's word.
func (s *rangeSync) report(now time.Time, sources []peer) {
	executed, tip := s.era.cfg.Driver.Progress().Height, s.era.machine.Status().Tip
	behind := s.gaining(now) || tip.PayloadHeight-executed > farBehind || s.era.catchingUp.Load() && s.heldUp(now)
	if was := s.era.catchingUp.Swap(behind); was != behind {
		s.loggedAt, s.loggedHeight = now, executed
		if behind {
			s.era.cfg.Logger.Info("Catching up", "height", executed)
		} else {
			s.era.cfg.Logger.Info("Caught up", "height", executed)
		}
	}
	if !behind || now.Sub(s.loggedAt) < logInterval {
		return
	}
	heights := []int64{tip.PayloadHeight}
	for _, p := range sources {
		heights = append(heights, p.status.Executed)
	}
	slices.Sort(heights)
	target := max(tip.PayloadHeight, heights[(len(heights)-1)/2]) // the median, which one liar cannot move
	rate := float64(executed-s.loggedHeight) / now.Sub(s.loggedAt).Seconds()
	remaining := "unknown"
	if rate > 0 {
		remaining = time.Duration(float64(target-executed) / rate * float64(time.Second)).Round(time.Second).String()
	}
	s.era.cfg.Logger.Info("Catching up", "height", executed, "target", target, "blocks_per_second", int(rate), "remaining", remaining)
	s.loggedAt, s.loggedHeight = now, executed
}
