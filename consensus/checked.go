package consensus

import (
	"bytes"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// CheckedVote is a vote with a good signature. Only [Epoch.CheckVote] makes one. Do not change the vote.
type CheckedVote struct {
	vote *pb.Vote
	// epochID is the hash of the opening block, which fixes the keys.
	epochID []byte
}

// CheckVote checks a vote's signature, which is most of a collector's work, and returns nil if it
// is bad. It is safe for concurrent use, so a host can do this before the vote reaches its machine.
func (e *Epoch) CheckVote(v *pb.Vote) *CheckedVote {
	if checkVoteForm(v) != nil || v.Epoch != e.Number() || e.checkVoteSignature(v) != nil {
		return nil
	}
	return &CheckedVote{v, e.id}
}

func (e *Epoch) checkVoteSignature(v *pb.Vote) error {
	return e.checkSignature(v.Seat, e.VoteBytes(v.Height, v.Round, v.BlockHash), v.Signature)
}

// ReceiveChecked is [Machine.Receive] for a vote whose signature needs no second check.
func (m *Machine) ReceiveChecked(now time.Time, from Peer, c *CheckedVote) error {
	m.now = now
	err := m.onVote(from, c.vote, bytes.Equal(c.epochID, m.epoch.id))
	m.settle()
	return err
}
