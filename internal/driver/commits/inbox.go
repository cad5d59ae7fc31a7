package commits

import (
	"cmp"
	"fmt"
	"slices"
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
	verified   *precommit.Verified

	mu   sync.Mutex
	mail map[int64]*mail
	// reached is the height whose commit is being collected, or was last.
	reached int64
}

// NewInbox returns an empty inbox. conflicted may be nil.
func NewInbox(conflicted ConflictReporter, verified *precommit.Verified) *Inbox {
	return &Inbox{
		conflicted: conflicted, arrived: make(chan struct{}, 1), verified: verified, mail: map[int64]*mail{},
	}
}

func (in *Inbox) rulesAt(p *chain.Progress, height int64) (precommit.Rules, bool) {
	rules, known := precommit.RulesAt(p, height)
	rules.Verified = in.verified
	return rules, known
}

// mail holds the verified messages for one height until the executor reads them.
type mail struct {
	// votes holds each validator's precommits of its highest rounds, in rising order.
	votes map[int32][]*letter
	// conflicts holds each validator's first two precommits for different blocks in one round.
	conflicts map[int32][2]*types.Vote
	// commits has room for a few, since the application may refuse the extensions in one.
	commits []*types.ExtendedCommit
}

type letter struct {
	*types.Vote
	// refused says that the application refused the extension.
	refused bool
}

const (
	commitsPerHeight = 4
	// roundsPerValidator has room for an early precommit and one for the final block. An honest
	// validator's rounds rise, and one who names many pushes out only its own.
	roundsPerValidator = 2
)

func (m *mail) find(vote *types.Vote) (int, bool) {
	return slices.BinarySearchFunc(m.votes[vote.ValidatorIndex], vote.Round, func(l *letter, round int32) int { return cmp.Compare(l.Round, round) })
}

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
	rules, known := in.rulesAt(p, vote.Height)
	if !known || !precommit.Allows(p, vote.Height, vote.Round) {
		return nil
	}
	if err := rules.Verify(vote); err != nil {
		return blame(p, vote.Height, err)
	}
	in.keep(p, vote)
	return nil
}

// keep takes a verified precommit. Two blocks are a conflict only within one round.
func (in *Inbox) keep(p *chain.Progress, vote *types.Vote) {
	in.post(p, vote.Height, func(m *mail) {
		held := m.votes[vote.ValidatorIndex]
		if at, found := m.find(vote); !found {
			held = slices.Insert(held, at, &letter{Vote: vote})
			m.votes[vote.ValidatorIndex] = slices.Delete(held, 0, max(0, len(held)-roundsPerValidator))
		} else if _, known := m.conflicts[vote.ValidatorIndex]; !known && !held[at].BlockID.Equals(vote.BlockID) {
			m.conflicts[vote.ValidatorIndex] = [2]*types.Vote{bare(held[at].Vote), bare(vote)}
			if vote.Height <= in.reached {
				in.report(m, vote.ValidatorIndex)
			}
		}
	})
}

// refuse notes that the application refused an extension, so that the validator's precommit of that round is not read again.
func (in *Inbox) refuse(p *chain.Progress, vote *types.Vote) {
	in.keep(p, vote)
	in.post(p, vote.Height, func(m *mail) {
		if at, found := m.find(vote); found {
			m.votes[vote.ValidatorIndex][at].refused = true
		}
	})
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
			for index := range m.conflicts {
				in.report(m, index)
			}
		}
	}
	in.reached = max(in.reached, height)
}

func (in *Inbox) report(m *mail, index int32) {
	if in.conflicted != nil {
		in.conflicted.ReportConflictingVotes(m.conflicts[index][0], m.conflicts[index][1])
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
	rules, known := in.rulesAt(p, commit.Height)
	if !known || commit.Height == p.Height || !precommit.Allows(p, commit.Height, commit.Round) {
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
		in.mail[height] = &mail{votes: map[int32][]*letter{}, conflicts: map[int32][2]*types.Vote{}}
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
	for _, held := range m.votes {
		for _, l := range held {
			if !l.refused {
				votes = append(votes, l.Vote)
			}
		}
	}
	commits, m.commits = m.commits, nil
	return votes, commits
}
