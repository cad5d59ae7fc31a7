package engine

import (
	"bytes"
	"slices"
	"time"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// claimTimeouts is how many time-outs a peer's unproven claim to be ahead can delay voting.
	claimTimeouts = 3
	// A validator that resumes waits for this many heights, at which it cannot have
	// voted, or else for this many time-outs, since the chain may be waiting for it.
	resumeHeights  = 3
	resumeTimeouts = 10
)

// probation keeps a node without voting state from signing until it has caught
// up and seen that its key has not signed on this chain before. If it has, the
// votes that the key must honour are lost, and only the operator can decide.
type probation struct {
	signedBefore bool
	// readySince and readyHeight note since when nothing but waiting is left.
	readySince  time.Time
	readyHeight uint64
	warnedAt    time.Time
}

func (r *era) startProbation(stored consensus.Stored) error {
	epoch := r.machine.Status().Epoch
	r.probation = &probation{}
	for block, err := range stored.History {
		if err != nil {
			return err
		}
		if r.noteSigners(epoch, block); r.probation.signedBefore {
			break
		}
	}
	return nil
}

// noteSigners looks for this key's work in a final block of the given epoch.
func (r *era) noteSigners(epoch *consensus.Epoch, block *pb.Block) {
	address := r.cfg.Key.PubKey().Address()
	seat := epoch.Seat(address)
	contributed := slices.ContainsFunc(block.Body.GetContributions(), func(c *pb.Contribution) bool { return int(c.Seat) == seat })
	if contributed && block.Header.Epoch == epoch.Number() || bytes.Equal(block.Header.Proposer, address) ||
		seat >= 0 && len(epoch.Committee()[seat].EncryptionKey) > 0 {
		r.probation.signedBefore = true
	}
}

// review ends the probation if its time has come. Nothing may be waiting for a flush.
func (r *era) review(now time.Time) error {
	p, s := r.probation, r.machine.Status()
	if p.signedBefore && !r.cfg.ResumeVoting {
		if s.Epoch.Seat(r.cfg.Key.PubKey().Address()) >= 0 && now.Sub(p.warnedAt) > time.Minute {
			p.warnedAt = now
			r.cfg.Logger.Error("Not voting: this key has signed on this chain, but its voting state is missing. " +
				"Restore it, or make sure that no other process has the key and start once with --resume-voting")
		}
		return nil
	}
	if r.CatchingUp() || len(r.Unreachable(s.Epoch)) > s.Epoch.Faults() {
		p.readySince = time.Time{}
		return nil
	}
	if p.readySince.IsZero() {
		p.readySince, p.readyHeight = now, s.Tip.Height
	}
	waited := now.Sub(p.readySince) / r.cfg.Timing.Timeout
	ahead := r.peers.matching(func(other *peer) bool {
		return other.status.GetPosition() == nil || other.status.Origin != r.origin ||
			consensus.ComparePositions(*other.status.Position, s.Position) > 0
	})
	if len(ahead) > 0 && waited < claimTimeouts ||
		p.signedBefore && s.Tip.Height < p.readyHeight+resumeHeights && waited < resumeTimeouts {
		return nil
	}
	if err := r.chain.Sync(); err != nil {
		return err
	}
	stored, err := r.chain.Stored()
	if err != nil {
		return err
	}
	stored.Certified = append(stored.Certified, r.machine.Tail(nil)...)
	r.probation = nil
	return r.startMachine(stored, true)
}
