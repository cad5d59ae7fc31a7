// Package probation keeps a node without voting state from signing until it has caught
// up and seen that its key has not signed on this chain before. If it has, the
// votes that the key must honour are lost, and only the operator can decide.
package probation

import (
	"bytes"
	"iter"
	"slices"
	"time"

	"github.com/cometbft/cometbft/libs/log"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// claimTimeouts is how many time-outs a peer's unproven claim to be ahead can delay voting.
	claimTimeouts = 3
	// A validator that resumes waits for this many heights, at which it cannot have
	// voted, or else for this many time-outs, since the chain may be waiting for it.
	resumeHeights  = 3
	resumeTimeouts = 10
	// reportInterval is the time between reports of a wait for a quorum.
	reportInterval = 10 * time.Second
)

// Config is what a probation works with.
type Config struct {
	Address []byte
	Origin  origin.Place
	// Resume lets a key that has signed on this chain vote although its voting state is gone.
	Resume bool
	// Remembers says that the node has its voting state, and waits only to catch up.
	Remembers bool
	// Barred, if set, is told when it turns out that only the operator can end the probation.
	Barred func(bool)
	// Epoch returns nil if an epoch is not stored.
	Epoch func(number uint64) (*consensus.Epoch, error)
	Peers interface {
		Matching(func(peers.Peer) bool) []peers.Peer
	}
	Reachable  func(network.Address) bool
	CatchingUp func() bool
	Timeout    time.Duration
	Logger     log.Logger
}

// Probation is not safe for concurrent use.
type Probation struct {
	cfg          Config
	signedBefore bool
	// readySince notes since when nothing but waiting is left.
	readySince time.Time
	// safeHeight is the tip from which old votes no longer matter. It is 0 until the node is level with its peers.
	safeHeight uint64
	warnedAt   time.Time
	// waitingSince is when the wait for a quorum began or was last reported.
	waitingSince time.Time
}

// Start begins with the final blocks of the current epoch.
func Start(cfg Config, epoch *consensus.Epoch, history iter.Seq2[*pb.Block, error]) (*Probation, error) {
	p := &Probation{cfg: cfg}
	for block, err := range history {
		if err != nil {
			return nil, err
		}
		if p.Note(epoch, block); p.signedBefore {
			break
		}
	}
	return p, nil
}

// Note looks for this key's work in a final block. The epoch is the one in force after it.
func (p *Probation) Note(epoch *consensus.Epoch, block *pb.Block) {
	seat, h := epoch.Seat(p.cfg.Address), block.Header
	bySeat := func(s *pb.SeatSignature) bool { return int(s.Seat) == seat }
	took := slices.ContainsFunc(block.Body.GetContributions(), func(c *pb.Contribution) bool { return int(c.Seat) == seat }) ||
		slices.ContainsFunc(h.ParentCertificate.GetListed(), bySeat) || slices.ContainsFunc(block.Body.GetReturns(), bySeat)
	if took && h.Epoch == epoch.Number() || bytes.Equal(h.Proposer, p.cfg.Address) ||
		seat >= 0 && len(epoch.Committee()[seat].EncryptionKey) > 0 {
		if p.signedBefore = true; p.cfg.Barred != nil {
			p.cfg.Barred(p.barred())
		}
	}
}

func (p *Probation) barred() bool { return p.signedBefore && !p.cfg.Resume && !p.cfg.Remembers }

// Over reports whether the node may now sign.
func (p *Probation) Over(now time.Time, s consensus.Status) bool {
	if p.barred() {
		p.warn(now, s, "Not voting: this key has signed on this chain, but its voting state is missing. "+
			"Restore it, or make sure that no other process has the key and start once with --resume-voting")
		return false
	}
	reachable := func(seat int) bool { return p.cfg.Reachable(network.Address(s.Epoch.Committee()[seat].Address)) }
	if p.cfg.CatchingUp() || !s.Quorum.Met(reachable) {
		p.readySince = time.Time{}
		p.reportWait(now, s, reachable)
		return false
	}
	p.waitingSince = time.Time{}
	if p.readySince.IsZero() {
		p.readySince, p.safeHeight = now, 0
	}
	waited := now.Sub(p.readySince) / p.cfg.Timeout
	ahead := p.cfg.Peers.Matching(func(other peers.Peer) bool {
		return other.Status.GetPosition() == nil || !peers.Shares(other.Status, p.cfg.Origin) ||
			consensus.ComparePositions(*other.Status.Position, s.Position) > 0
	})
	if len(ahead) > 0 && waited < claimTimeouts {
		return false
	}
	if p.safeHeight == 0 {
		p.safeHeight = s.Tip.Height + resumeHeights
	}
	switch {
	case p.cfg.Remembers || !p.signedBefore && !p.untraceable(s) || s.Tip.Height >= p.safeHeight:
		return true
	case waited < resumeTimeouts:
		return false
	case p.cfg.Resume || p.newlySeated(s):
		return true
	}
	p.warn(now, s, "Not voting until more blocks are made: this node has no voting state, and the chain cannot show whether its key has voted. "+
		"If the chain is waiting for it, restore the state, or make sure that no other process has the key and start once with --resume-voting")
	return false
}

func (p *Probation) warn(now time.Time, s consensus.Status, text string) {
	if s.Epoch.Seat(p.cfg.Address) >= 0 && now.Sub(p.warnedAt) > time.Minute {
		p.warnedAt = now
		p.cfg.Logger.Error(text)
	}
}

// newlySeated reports whether the key's seat is too young for any member to have left a trace.
// A chain that has just given a validator much stake may be waiting for its first vote.
func (p *Probation) newlySeated(s consensus.Status) bool {
	if s.Tip.Height >= s.Epoch.Opening().Height+resumeHeights {
		return false
	}
	if s.Epoch.Number() == 1 {
		return true
	}
	before, err := p.cfg.Epoch(s.Epoch.Number() - 1)
	return err == nil && before != nil && before.Seat(p.cfg.Address) < 0
}

// reportWait speaks for the machine, which reports no stall before it may sign.
func (p *Probation) reportWait(now time.Time, s consensus.Status, reachable func(seat int) bool) {
	switch {
	case p.waitingSince.IsZero() || p.cfg.CatchingUp() || s.Epoch.Seat(p.cfg.Address) < 0:
		p.waitingSince = now
	case now.Sub(p.waitingSince) >= reportInterval:
		p.waitingSince = now
		p.cfg.Logger.Error("Waiting to reach a quorum before the first vote",
			"reachable_power", s.Quorum.Held(reachable), "needed_power", s.Quorum.Needed())
	}
}

// untraceable reports whether the key could have voted without the chain showing it. A small
// member may never lead or be listed, and needs no part in a DKG. It lets heights pass first.
func (p *Probation) untraceable(s consensus.Status) bool {
	seat := s.Epoch.Seat(p.cfg.Address)
	return seat >= 0 && s.Tip.Height > 0 && (s.Epoch.Rules().ListedOnly || s.Epoch.Shares().Shares(seat) == 0)
}
