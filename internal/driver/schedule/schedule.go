// Package schedule decides when a block is wanted, and what kind: a payload, a carrier or the
// one that closes the epoch. It owns the clock readings that pace blocks and changes of
// rules, and only asks the mempool and the evidence pool whether anything waits.
package schedule

import (
	"sync"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// keyGenPace spaces the carriers that drive a DKG on an otherwise quiet chain.
	keyGenPace = 100 * time.Millisecond
	// While a block takes over this part of a time-out to apply, slowLag payloads keep the application
	// busy. More would only cut the waiting transactions into smaller blocks, which cost more each.
	slowBlocksPerTimeout = 10
	slowLag              = 3
)

// pacer notes on the local clock when the tip moved. A leader chooses block
// time, so pacing by that would let it delay the next block.
type pacer struct {
	mu               sync.Mutex
	tip              *pb.Header
	tipAt, payloadAt time.Time
}

func (p *pacer) observe(now time.Time, tip *pb.Header) (tipAt, payloadAt time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tip != nil && tip.PayloadHeight != p.tip.PayloadHeight {
		p.payloadAt = now
	}
	if tip != p.tip {
		p.tip, p.tipAt = tip, now
	}
	return p.tipAt, p.payloadAt
}

func (p *pacer) lastPayload() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.payloadAt
}

// Config is what a [Schedule] works with.
type Config struct {
	Bounds *Bounds
	Closer *Closer
	Timing *cfg.ConsensusConfig
	Txs    interface {
		HasPending(inFlight map[types.TxKey]struct{}) bool
	}
	Evidence interface {
		Ripe(b *chain.Branch, p *chain.Progress) bool
	}
}

// Schedule is safe for concurrent use, except that one goroutine calls Due.
type Schedule struct {
	cfg  Config
	pace pacer
}

// New returns a schedule under which a payload is due at once.
func New(config Config) *Schedule { return &Schedule{cfg: config} }

// Pace returns the least time between payloads.
func Pace(timing *cfg.ConsensusConfig) time.Duration {
	if timing.SkipTimeoutCommit {
		return 0
	}
	return timing.TimeoutCommit
}

// Due reports whether a block is wanted on the branch. If not, it gives the time
// to ask again, or zero if only new progress, evidence or transactions can change that.
func (s *Schedule) Due(now time.Time, b *chain.Branch, p *chain.Progress) (bool, time.Time) {
	tipAt, payloadAt := s.pace.observe(now, b.Tip)
	if b.Certificate != nil && len(b.Tip.PayloadHash) > 0 || settled(b, p) && s.cfg.Closer.ending(b, p) {
		return true, time.Time{}
	}
	at, wanted := s.payloadDueAt(b, p, payloadAt)
	if carrierAt := tipAt.Add(keyGenPace); b.NeedsKey && (!wanted || carrierAt.Before(at)) {
		at, wanted = carrierAt, true
	}
	if !wanted {
		return false, time.Time{}
	}
	return !now.Before(at), at
}

// payloadDueAt returns when the next payload is due, if it is known.
func (s *Schedule) payloadDueAt(b *chain.Branch, p *chain.Progress, last time.Time) (time.Time, bool) {
	if s.cfg.Bounds.Halts(b.Tip.PayloadHeight+1) || s.cfg.Closer.ending(b, p) || !s.cfg.Bounds.CaughtUp(b, p) || crowded(s.cfg.Timing, b.Tip, p) {
		return time.Time{}, false
	}
	conf := s.cfg.Timing
	executed := p.Height == b.Tip.PayloadHeight
	switch {
	case !conf.WaitForTxs(), s.cfg.Closer.upgrading(b), executed && (p.Unproven || s.cfg.Evidence.Ripe(b, p)), s.cfg.Txs.HasPending(chain.InFlightKeys(b)):
		return last.Add(Pace(conf)), true
	case conf.CreateEmptyBlocksInterval > 0:
		return last.Add(max(Pace(conf), conf.CreateEmptyBlocksInterval)), true
	default:
		return time.Time{}, false
	}
}

// crowded reports whether a slow application has enough payloads waiting.
func crowded(timing *cfg.ConsensusConfig, tip *pb.Header, p *chain.Progress) bool {
	return p.Took > timing.TimeoutPropose/slowBlocksPerTimeout && tip.PayloadHeight-p.Height >= slowLag
}

// PayloadDue reports whether a leader should attach a payload now.
func (s *Schedule) PayloadDue(now time.Time, b *chain.Branch, p *chain.Progress) bool {
	at, wanted := s.payloadDueAt(b, p, s.pace.lastPayload())
	return wanted && !now.Before(at)
}
