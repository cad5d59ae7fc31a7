// Package guard holds the voting rules that keep the chain from forking.
// Nothing may be signed that it has not allowed.
package guard

import (
	"bytes"
	"errors"
	"fmt"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// The reasons for refusing a vote.
var (
	ErrVotedForRival = errors.New("rule 3: voted for or locked on a rival of the parent in a later round")
	ErrLocked        = errors.New("rule 4: vote-locked on another block")
	ErrOldRound      = errors.New("rule 5: already voted in this or a later round")
	ErrForgotten     = errors.New("the height is too far below the latest vote")
)

// Ballot is a vote that a validator wants to cast. Its certificates are verified.
type Ballot struct {
	Epoch, Height uint64
	Round         uint32
	Hash          []byte
	// Parent is the certificate that the block embeds, or nil if the parent is known to be final.
	Parent *pb.Certificate
	// Own is a certificate for the block itself, if there is one.
	Own *pb.Certificate
}

// Guard remembers a validator's votes and vote-locks at its two latest heights.
type Guard struct {
	epoch, height     uint64
	current, previous pb.HeightVotes
	proposed, entered step
	dirty             bool
}

type step struct {
	height uint64
	round  uint32
}

func (s step) before(o step) bool {
	return s.height < o.height || s.height == o.height && s.round < o.round
}

// New resumes from a stored state, which may be nil.
func New(s *pb.VotingState) *Guard {
	g := &Guard{
		epoch: s.GetEpoch(), height: s.GetHeight(),
		proposed: step{s.GetProposedHeight(), s.GetProposedRound()},
		entered:  step{s.GetEnteredHeight(), s.GetEnteredRound()},
	}
	if s.GetCurrent() != nil {
		g.current = *s.Current
	}
	if s.GetPrevious() != nil {
		g.previous = *s.Previous
	}
	return g
}

// Unsaved returns the state if it has changed since the last call. It must be
// on disk before anything signed since then leaves the node (rule 6).
func (g *Guard) Unsaved() *pb.VotingState {
	if !g.dirty {
		return nil
	}
	g.dirty = false
	current, previous := g.current, g.previous
	return &pb.VotingState{
		Epoch: g.epoch, Height: g.height, Current: &current, Previous: &previous,
		ProposedHeight: g.proposed.height, ProposedRound: g.proposed.round,
		EnteredHeight: g.entered.height, EnteredRound: g.entered.round,
	}
}

// Votes returns the record of a height, and false if it has been dropped.
func (g *Guard) Votes(epoch, height uint64) (pb.HeightVotes, bool) {
	switch {
	case epoch < g.epoch || epoch == g.epoch && height+1 < g.height:
		return pb.HeightVotes{}, false
	case epoch > g.epoch || height > g.height:
		return pb.HeightVotes{}, true
	case height == g.height:
		return g.current, true
	default:
		return g.previous, true
	}
}

// Vote records a ballot if the rules allow it. Repeating the latest vote is allowed.
func (g *Guard) Vote(b Ballot) error {
	votes, known := g.Votes(b.Epoch, b.Height)
	if !known {
		return ErrForgotten
	}
	same := bytes.Equal(votes.BlockHash, b.Hash)
	if same && votes.Round == b.Round {
		return nil
	}
	if len(votes.BlockHash) > 0 && b.Round <= votes.Round {
		return fmt.Errorf("%w: round %d", ErrOldRound, votes.Round)
	}
	if lockedElsewhere(votes, b.Hash) && (b.Own == nil || b.Own.Round <= votes.LockRound) {
		return fmt.Errorf("%w: %X since round %d", ErrLocked, votes.LockHash, votes.LockRound)
	}
	if b.Parent != nil {
		if err := g.MayExtend(b.Parent); err != nil {
			return err
		}
	}

	if !same {
		votes.OtherRound = votes.Round
	}
	votes.BlockHash, votes.Round = b.Hash, b.Round
	g.store(b.Epoch, b.Height, votes)
	if b.Parent != nil {
		g.lock(b.Parent)
	}
	return nil
}

// MayExtend applies rule 3 to the children of a certified block.
func (g *Guard) MayExtend(parent *pb.Certificate) error {
	votes, known := g.Votes(parent.Epoch, parent.Height)
	if !known {
		return ErrForgotten
	}
	rivalRound := votes.Round
	if bytes.Equal(votes.BlockHash, parent.BlockHash) {
		rivalRound = votes.OtherRound
	}
	if rivalRound > parent.Round || lockedElsewhere(votes, parent.BlockHash) && votes.LockRound >= parent.Round {
		return ErrVotedForRival
	}
	return nil
}

func lockedElsewhere(votes pb.HeightVotes, hash []byte) bool {
	return len(votes.LockHash) > 0 && !bytes.Equal(votes.LockHash, hash)
}

func (g *Guard) lock(c *pb.Certificate) {
	votes, _ := g.Votes(c.Epoch, c.Height)
	votes.LockHash, votes.LockRound = c.BlockHash, max(votes.LockRound, c.Round)
	g.store(c.Epoch, c.Height, votes)
}

func (g *Guard) store(epoch, height uint64, votes pb.HeightVotes) {
	g.enterEpoch(epoch)
	if height > g.height {
		g.previous, _ = g.Votes(epoch, height-1)
		g.height = height
	}
	if height == g.height {
		g.current = votes
	} else {
		g.previous = votes
	}
	g.dirty = true
}

func (g *Guard) enterEpoch(epoch uint64) {
	if epoch > g.epoch {
		*g = Guard{epoch: epoch}
	}
}

// MayPropose reports whether no proposal has been signed for this round or a later one.
func (g *Guard) MayPropose(epoch, height uint64, round uint32) bool {
	return epoch > g.epoch || epoch == g.epoch && g.proposed.before(step{height, round})
}

// Propose records a proposal, if MayPropose allows it.
func (g *Guard) Propose(epoch, height uint64, round uint32) bool {
	if !g.MayPropose(epoch, height, round) {
		return false
	}
	g.enterEpoch(epoch)
	g.proposed, g.dirty = step{height, round}, true
	return true
}

// Enter records that a round was reached, for Resume.
func (g *Guard) Enter(epoch, height uint64, round uint32) {
	g.enterEpoch(epoch)
	if s := (step{height, round}); epoch == g.epoch && g.entered.before(s) {
		g.entered, g.dirty = s, true
	}
}

// Resume returns the latest round known to have been reached at a height.
func (g *Guard) Resume(epoch, height uint64) uint32 {
	votes, _ := g.Votes(epoch, height)
	if epoch == g.epoch && height == g.entered.height {
		return max(votes.Round, g.entered.round)
	}
	return votes.Round
}
