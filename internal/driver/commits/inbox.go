package commits

import (
	"fmt"
	"sync"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/limits"
)

// Inbox verifies precommits and commits from peers, and keeps those of three heights.
// It is safe for concurrent use.
type Inbox struct {
	// conflicted, which may be nil, is told of double precommits.
	conflicted ConflictReporter
	arrived    chan struct{}

	mu   sync.Mutex
	mail map[int64]*mail
	// reached is the height whose commit is being collected, or was last.
	reached int64
}

// NewInbox returns an empty inbox. conflicted may be nil.
func NewInbox(conflicted ConflictReporter) *Inbox {
	return &Inbox{conflicted: conflicted, arrived: make(chan struct{}, 1), mail: map[int64]*mail{}}
}

// mail holds the verified messages for one height until the executor reads them.
type mail struct {
	votes map[int32]*types.Vote
	// rivals holds each validator's first precommit for another block than in votes.
	rivals map[int32]*types.Vote
	// refused names the validators whose extension the application refused.
	refused map[int32]bool
	// commits has room for a few, since the application may refuse the extensions in one.
	commits []*types.ExtendedCommit
}

const commitsPerHeight = 4

// blame drops an error about the height after next: the block before it may yet turn extensions on.
func blame(p *chain.Progress, height int64, err error) error {
	if height == p.Height+2 {
		return nil
	}
	return fmt.Errorf("height %d: %w", height, err)
}

// ReceivePrecommit takes a validator's precommit. An error means that its author is faulty.
func (in *Inbox) ReceivePrecommit(p *chain.Progress, encoded []byte) error {
	vote, err := precommit.DecodeVote(encoded)
	if err != nil {
		return err
	}
	rules, known := precommit.RulesAt(p, vote.Height)
	if !known || vote.Round != precommit.RoundAt(p, vote.Height) {
		return nil
	}
	if err := rules.Verify(vote); err != nil {
		return blame(p, vote.Height, err)
	}
	in.post(p, vote.Height, func(m *mail) {
		first := m.votes[vote.ValidatorIndex]
		if first == nil {
			m.votes[vote.ValidatorIndex] = vote
		} else if !first.BlockID.Equals(vote.BlockID) && m.rivals[vote.ValidatorIndex] == nil {
			m.rivals[vote.ValidatorIndex] = bare(vote)
			if vote.Height <= in.reached {
				in.report(m, vote.ValidatorIndex)
			}
		}
	})
	return nil
}

// ConflictReporter is the part of CometBFT's evidence pool that takes double precommits.
type ConflictReporter interface {
	ReportConflictingVotes(a, b *types.Vote)
}

// reach reports the double precommits that have waited for a height to come next.
// CometBFT's pool discards one that is above the next block that it sees.
func (in *Inbox) reach(height int64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for at, m := range in.mail {
		if in.reached < at && at <= height {
			for index := range m.rivals {
				in.report(m, index)
			}
		}
	}
	in.reached = max(in.reached, height)
}

func (in *Inbox) report(m *mail, index int32) {
	if in.conflicted != nil {
		in.conflicted.ReportConflictingVotes(bare(m.votes[index]), m.rivals[index])
	}
}

// bare returns a precommit without its extension, which proves nothing. Evidence that
// extensions made too large for a block would hold up all evidence behind it.
func bare(vote *types.Vote) *types.Vote {
	vote = vote.Copy()
	vote.Extension, vote.ExtensionSignature = nil, nil
	return vote
}

// ReceiveCommit takes a collector's commit. An error means that its author is faulty.
func (in *Inbox) ReceiveCommit(p *chain.Progress, encoded []byte) error {
	commit, err := precommit.DecodeCommit(encoded)
	if err != nil {
		return err
	}
	rules, known := precommit.RulesAt(p, commit.Height)
	if !known || commit.Height == p.Height || commit.Round != precommit.RoundAt(p, commit.Height) {
		return nil
	}
	// Its precommits are counted one by one, so each must leave room for all others.
	for _, vote := range precommit.Votes(commit) {
		if err := limits.CheckPrecommit(vote, rules.Validators.Size()); err != nil {
			return blame(p, commit.Height, err)
		}
	}
	if err := rules.VerifyCommit(commit); err != nil {
		return blame(p, commit.Height, err)
	}
	in.post(p, commit.Height, func(m *mail) {
		m.commits = append(m.commits[max(0, len(m.commits)+1-commitsPerHeight):], commit)
	})
	return nil
}

// post changes a height's mail and wakes the executor.
func (in *Inbox) post(p *chain.Progress, height int64, change func(*mail)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for old := range in.mail {
		if old < p.Height {
			delete(in.mail, old)
		}
	}
	if in.mail[height] == nil {
		in.mail[height] = &mail{votes: map[int32]*types.Vote{}, rivals: map[int32]*types.Vote{}, refused: map[int32]bool{}}
	}
	change(in.mail[height])
	select {
	case in.arrived <- struct{}{}:
	default:
	}
}

// read returns a height's precommits, and takes out its commits.
func (in *Inbox) read(height int64) (votes []*types.Vote, commits []*types.ExtendedCommit) {
	in.mu.Lock()
	defer in.mu.Unlock()
	m := in.mail[height]
	if m == nil {
		return nil, nil
	}
	for index, vote := range m.votes {
		if !m.refused[index] {
			votes = append(votes, vote)
		}
	}
	commits, m.commits = m.commits, nil
	return votes, commits
}
