package loop

import (
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
)

// takeSeat starts to vote once the probation is over, or once a voting key has come in the middle
// of an epoch. It reports whether it did. Nothing may be waiting for a flush.
func (l *Loop) takeSeat(now time.Time, progress *chain.Progress) (bool, error) {
	keys, changing := l.cfg.Voter.Signer.(consensus.EpochSigner)
	if l.probation == nil && !changing {
		return false, nil
	}
	status := l.machine.Status()
	hasKey := func() bool { return !changing || keys.For(status.Epoch) != nil }
	switch {
	case l.probation == nil:
		if status.Seat >= 0 || !hasKey() {
			return false, nil
		}
	case !l.probation.Over(now, status):
		return false, nil
	case l.cfg.CheckSigners != nil && hasKey():
		// The last final block may still need this validator's precommit, and the one before cannot.
		if progress.Height < status.Final.PayloadHeight-1 {
			return false, nil
		}
		if err := l.cfg.CheckSigners(); err != nil {
			return false, err
		}
	}
	return true, l.startVoting()
}

// startVoting replaces the machine with one that signs, as a restart would.
func (l *Loop) startVoting() error {
	if err := l.cfg.Chain.Sync(); err != nil {
		return err
	}
	stored, err := l.cfg.Chain.Stored()
	if err != nil {
		return err
	}
	stored.Certified = append(stored.Certified, l.machine.Tail(nil)...)
	stored.Voted, stored.Voting = l.cfg.Votes.Votes()
	l.probation = nil
	l.machine, err = consensus.New(l.cfg.Voter, stored, time.Now())
	return err
}
