package abci

import (
	"fmt"

	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/abci/internal/precommit"
)

// mail holds the verified messages for one height until the executor reads them.
type mail struct {
	votes map[int32]*types.Vote
	// refused names the validators whose extension the application refused.
	refused map[int32]bool
	// commits has room for a few, since the application may refuse the extensions in one.
	commits []*types.ExtendedCommit
}

const commitsPerHeight = 4

// rulesAt returns the rules for the executed height or one of the two after it.
func rulesAt(p *Progress, height int64) (precommit.Rules, bool) {
	sets := []*types.ValidatorSet{p.State.LastValidators, p.State.Validators, p.State.NextValidators}
	if height < max(p.Height, p.State.InitialHeight) || height > p.Height+2 {
		return precommit.Rules{}, false
	}
	return precommit.Rules{
		ChainID: p.State.ChainID, Height: height, Validators: sets[height-p.Height],
		Extensions: p.State.ConsensusParams.ABCI.VoteExtensionsEnabled(height),
	}, true
}

// blame drops an error about the height after next: the block before it may yet turn extensions on.
func blame(p *Progress, height int64, err error) error {
	if height == p.Height+2 {
		return nil
	}
	return fmt.Errorf("height %d: %w", height, err)
}

// ReceivePrecommit takes a validator's precommit. An error means that its author is faulty.
func (d *Driver) ReceivePrecommit(encoded []byte) error {
	vote, err := precommit.DecodeVote(encoded)
	if err != nil || d.commits == nil {
		return err
	}
	p := d.Progress()
	rules, known := rulesAt(p, vote.Height)
	if !known || vote.Round != commitRound(p, vote.Height) {
		return nil
	}
	if err := rules.Verify(vote); err != nil {
		return blame(p, vote.Height, err)
	}
	d.commits.post(vote.Height, func(m *mail) {
		first := m.votes[vote.ValidatorIndex]
		if first == nil {
			m.votes[vote.ValidatorIndex] = vote
		} else if pool, ok := d.cfg.CometEvidence.(conflictReporter); ok && !first.BlockID.Equals(vote.BlockID) && !d.commits.reported(vote) {
			pool.ReportConflictingVotes(first, vote)
		}
	})
	return nil
}

type conflictReporter interface {
	ReportConflictingVotes(a, b *types.Vote)
}

// reported notes a conflict, and says whether the validator's was already noted
// at this height or a later one. The pool's buffer has no bound of its own.
func (c *committer) reported(vote *types.Vote) bool {
	if c.conflicts[vote.ValidatorIndex] >= vote.Height {
		return true
	}
	c.conflicts[vote.ValidatorIndex] = vote.Height
	return false
}

// ReceiveCommit takes a collector's commit. An error means that its author is faulty.
func (d *Driver) ReceiveCommit(encoded []byte) error {
	commit, err := precommit.DecodeCommit(encoded)
	if err != nil || d.commits == nil {
		return err
	}
	p := d.Progress()
	rules, known := rulesAt(p, commit.Height)
	if !known || commit.Height == p.Height || commit.Round != commitRound(p, commit.Height) {
		return nil
	}
	if err := rules.VerifyCommit(commit); err != nil {
		return blame(p, commit.Height, err)
	}
	d.commits.post(commit.Height, func(m *mail) {
		m.commits = append(m.commits[max(0, len(m.commits)+1-commitsPerHeight):], commit)
	})
	return nil
}

// post changes a height's mail and wakes the executor.
func (c *committer) post(height int64, change func(*mail)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for old := range c.mail {
		if old < c.d.Progress().Height {
			delete(c.mail, old)
		}
	}
	if c.mail[height] == nil {
		c.mail[height] = &mail{votes: map[int32]*types.Vote{}, refused: map[int32]bool{}}
	}
	change(c.mail[height])
	select {
	case c.arrived <- struct{}{}:
	default:
	}
}

// read returns a height's precommits, and takes out its commits.
func (c *committer) read(height int64) (votes []*types.Vote, commits []*types.ExtendedCommit) {
	c.mu.Lock()
	defer c.mu.Unlock()
	m := c.mail[height]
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

// storedCommit returns the commit of a stored block, or nil.
func storedCommit(blocks *store.BlockStore, height int64) *types.ExtendedCommit {
	if commit := blocks.LoadBlockExtendedCommit(height); commit != nil {
		return commit
	}
	if commit := blocks.LoadSeenCommit(height); commit != nil {
		return commit.WrappedExtendedCommit()
	}
	return nil
}

// Commit returns a stored block's encoded commit, or nil. Pipelined mode has none.
func (d *Driver) Commit(height int64) ([]byte, error) {
	if d.cfg.Pipelined {
		return nil, nil
	}
	return CommitOf(d.cfg.Blocks, height)
}

// CommitOf is [Driver.Commit] for a stopped node in compatible mode.
func CommitOf(blocks *store.BlockStore, height int64) ([]byte, error) {
	var encoded []byte
	err := guarded("reading a commit", func() (err error) {
		if commit := storedCommit(blocks, height); commit != nil {
			encoded, err = commit.ToProto().Marshal()
		}
		return err
	})
	return encoded, err
}
