package driver

import (
	"github.com/linsbft/linsbft/internal/driver/app"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/driver/rescue"
	"github.com/linsbft/linsbft/internal/driver/swap"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// AddEvidence takes evidence from the machine or a peer, and reports whether it
// is new, and so worth passing on. An error means that it is false, or above the limits.
func (d *Driver) AddEvidence(ledger Ledger, ev *pb.Evidence) (bool, error) {
	return d.charges.Add(ledger, d.Progress(), ev)
}

// ReceivePrecommit takes a validator's precommit. An error means that its author is faulty.
func (d *Driver) ReceivePrecommit(encoded []byte) error {
	if d.cfg.Pipelined {
		_, err := precommit.DecodeVote(encoded)
		return err
	}
	return d.inbox.ReceivePrecommit(d.Progress(), encoded)
}

// Foresee checks the signatures of a commit that came with a coming block, so that
// its execution finds them known. It reaches no verdict, and waits for nothing.
func (d *Driver) Foresee(encoded []byte) {
	_ = rescue.Do("checking a commit ahead", func() error {
		commit, err := precommit.DecodeCommit(encoded)
		if err != nil {
			return err
		}
		rules, known := precommit.RulesAt(d.Progress(), commit.Height)
		if rules.Verified = d.verified; !known {
			return nil
		}
		return rules.VerifyCommit(commit)
	})
}

// ReceiveCommit takes a collector's commit. An error means that its author is faulty.
func (d *Driver) ReceiveCommit(encoded []byte) error {
	if d.cfg.Pipelined {
		_, err := precommit.DecodeCommit(encoded)
		return err
	}
	return d.inbox.ReceiveCommit(d.Progress(), encoded)
}

// Verify checks a block from a peer whose origin differs. It returns nil for a
// block that tells nothing new. An error means that the peer is faulty.
func (d *Driver) Verify(sent *nodepb.CommittedBlock) (*Committed, error) {
	if d.cfg.Pipelined {
		return nil, nil
	}
	return swap.Verify(d.Progress(), d.cfg.HaltHeight, sent)
}

// Import executes a verified block outside consensus, and moves the origin if the block
// shows where it lies. Build, Judge and Execute must not be running. Errors are fatal.
func (d *Driver) Import(c *Committed) error {
	err := swap.Import(d.executor, c, d.cfg.newVersion())
	app.Explain(d.cfg.Conns, err)
	return err
}
