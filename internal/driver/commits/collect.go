// Package commits gets each block of compatible mode its CometBFT commit: one precommit from each
// validator to a collector, beside its vote for the block's child, and one commit from the collector
// to all. It owns the precommits that peers send, and is alone in asking the guardian for one.
package commits

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/archive"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/guardian"
)

// stragglerWait is the least that a collector with enough precommits waits for
// validators who signed the last commit. Missing ones count towards downtime.
const stragglerWait = 10 * time.Millisecond

// rejudgeEvery is how many retries pass before a rejected block that has no commit is judged
// again. The cause may have passed, as a slow clock's does, and no other block can take its place.
const rejudgeEvery = 9

// Courier carries compatible mode's precommits and commits. No method blocks.
type Courier interface {
	SendPrecommit(validator, precommit []byte)
	BroadcastCommit(commit []byte)
	RequestCommit(height int64)
}

// App is the application's part in a precommit.
type App interface {
	Extend(ctx context.Context, p *chain.Progress, vote *types.Vote, block *types.Block) ([]byte, error)
	VerifyExtension(ctx context.Context, vote *types.Vote) error
}

// Config is what a [Collector] works with.
type Config struct {
	Inbox    *Inbox
	Courier  Courier
	Guardian *guardian.Guardian
	App      App
	Archive  archive.Archive
	// NoteEarly is told the signed bytes of an early precommit before the key signs them.
	NoteEarly func(signBytes []byte) error
	// Timeout is timeout_propose, and Pace the least time between blocks.
	Timeout, Pace time.Duration
	Logger        log.Logger
}

// Collector makes commits. It is safe for concurrent use, except that one goroutine calls Obtain.
type Collector struct {
	cfg    Config
	signer signer
}

// NewCollector returns a collector.
func NewCollector(config Config) *Collector { return &Collector{cfg: config} }

// LastCommit returns the commit for the next block to hold, with the precommits
// that came late. It returns nil if the stored one will not do, as after state
// sync, which brings no extensions.
func (c *Collector) LastCommit(p *chain.Progress) *types.ExtendedCommit {
	rules, known := precommit.RulesAt(p, p.Height)
	if !known {
		return &types.ExtendedCommit{}
	}
	stored := c.cfg.Archive.Commit(p.Height)
	if stored == nil || stored.EnsureExtensions(rules.Extensions) != nil || p.Height == p.Origin+1 && !precommit.Allows(p, p.Height, stored.Round) {
		return nil
	}
	set := precommit.NewSet(rules, stored.Round, stored.BlockID)
	late, _ := c.cfg.Inbox.read(p.Height)
	votes := append(precommit.Votes(stored), late...)
	for _, vote := range votes {
		if chain.Orderable(vote.Timestamp) {
			set.Add(vote)
		}
	}
	// A precommit dated centuries off would have CometBFT's releases disagree on the block's time.
	if !set.Enough() {
		for _, vote := range votes {
			set.Add(vote)
		}
	}
	return set.Commit()
}

// Judge returns an error that wraps [chain.ErrRejected] unless this validator may sign the
// block. anew asks for a fresh verdict from the application.
type Judge func(anew bool) error

// collection is the work on one final block's commit.
type collection struct {
	*Collector
	after *chain.Progress
	final chain.Final
	block *chain.Block
	judge Judge
	rules precommit.Rules
	// sets has the rounds in which over 2/3 of the stake has signed, so faulty validators cannot add one.
	sets map[int32]*precommit.Set
	// round is the latest in which this validator has tried to sign.
	round int32
	// withheld says that it has judged against the block, for now.
	withheld bool
	// owed says that its remote signer gave no signature when last asked.
	owed bool
}

// Obtain returns a commit for a final block, of any round. This validator signs
// only if judge passes the block. Otherwise it waits for a commit by the others.
func (c *Collector) Obtain(ctx context.Context, p *chain.Progress, f chain.Final, block *chain.Block, judge Judge) (*types.ExtendedCommit, error) {
	c.cfg.Inbox.reach(block.Height)
	rules, _ := c.cfg.Inbox.rulesAt(p, block.Height)
	col := &collection{Collector: c, after: p, final: f, block: block, judge: judge, rules: rules, sets: map[int32]*precommit.Set{}}
	c.signer.finalize(block.Height)
	if sent, err := precommit.DecodeCommit(f.Commit); len(f.Commit) > 0 && err == nil &&
		precommit.Allows(p, block.Height, sent.Round) && sent.BlockID.Equals(block.ID) && rules.VerifyCommit(sent) == nil {
		return sent, nil
	}
	if f.Late {
		c.cfg.Courier.RequestCommit(block.Height)
	}
	// Most have signed in the first round already. One who missed the child joins them now.
	first, last := precommit.Rounds(p, f)
	if c.hasPassed(block.Height, first) {
		first = last
	}
	if err := col.offer(ctx, first, 0, false); err != nil {
		return nil, err
	}
	return col.run(ctx, last)
}

// run waits for a commit. If none comes soon, validators may have signed in different rounds, so all go on to the last.
func (col *collection) run(ctx context.Context, last int32) (*types.ExtendedCommit, error) {
	retry := time.NewTicker(col.cfg.Timeout / 3)
	defer retry.Stop()
	var stragglers <-chan time.Time
	for attempt := 1; ; {
		set, received, err := col.readMail(ctx)
		switch {
		case err != nil:
			return nil, err
		case received:
			return col.join(ctx, set)
		case set != nil && !col.expectsMore(set):
			return col.announce(ctx, set)
		case set != nil && stragglers == nil:
			stragglers = time.After(max(stragglerWait, min(col.cfg.Pace, col.cfg.Timeout)/10))
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-col.cfg.Inbox.arrived:
		case <-stragglers:
			return col.announce(ctx, set)
		case <-retry.C:
			if err := col.offer(ctx, last, attempt, col.withheld && attempt%rejudgeEvery == 0); err != nil {
				return nil, err
			}
			col.cfg.Courier.RequestCommit(col.block.Height)
			if attempt++; attempt%30 == 10 {
				col.cfg.Logger.Error("The block is final, but precommits of over 2/3 of the stake are not in", "height", col.block.Height)
			}
		}
	}
}

// offer signs in a round, unless that has been tried, and gives the precommit to a collector. The first is
// the next leader, who is known to be alive. After that all follow the same draws, which go by stake as
// leaders do: most seats may be down while the chain goes on.
func (col *collection) offer(ctx context.Context, round int32, attempt int, anew bool) error {
	if anew || !col.withheld && (attempt == 0 || col.owed || round > col.round) {
		col.round = round
		err := col.signFinal(ctx, col.after, col.block, round, func() error { return col.judge(anew) })
		col.owed = errors.Is(err, guardian.ErrUnavailable)
		if col.withheld = errors.Is(err, chain.ErrRejected); col.withheld {
			col.cfg.Logger.Error("Not signing a final block", "height", col.block.Height, "err", err)
		} else if err != nil && !col.owed {
			return err
		}
	}
	draw := col.final.Proof.Certificate.Round
	if attempt > 0 {
		draw = uint32(attempt)
	}
	epoch := col.final.Epoch
	col.send(col.block, epoch.Committee()[epoch.Collector(col.final.Proof.Header, draw)].Address, attempt > 0)
	return nil
}

// join returns a set's commit. If that is of a later round than this validator's precommit, it
// signs there too, so that the next block can show it as present.
func (col *collection) join(ctx context.Context, set *precommit.Set) (*types.ExtendedCommit, error) {
	if set.Round() > col.round {
		if err := col.offer(ctx, set.Round(), 0, false); err != nil {
			return nil, err
		}
		if own := col.signer.latest(); own != nil {
			set.Add(own)
		}
	}
	return set.Commit(), nil
}

// readMail counts what has arrived. It returns a set that is a commit, if
// there is one, and whether another node's commit made it so.
func (col *collection) readMail(ctx context.Context) (enough *precommit.Set, received bool, err error) {
	votes, commits := col.cfg.Inbox.read(col.block.Height)
	rounds := col.rules.Promising(votes, col.block.ID)
	for _, commit := range commits {
		if !commit.BlockID.Equals(col.block.ID) {
			return nil, false, fmt.Errorf("over 2/3 of the stake signed block %X, but %X is final", commit.BlockID.Hash, col.block.ID.Hash)
		}
		votes, rounds = append(votes, precommit.Votes(commit)...), append(rounds, commit.Round)
	}
	for _, round := range rounds {
		if col.sets[round] == nil {
			col.sets[round] = precommit.NewSet(col.rules, round, col.block.ID)
		}
	}
	for _, vote := range votes {
		if err := col.add(ctx, vote); err != nil {
			return nil, false, err
		}
	}
	for _, commit := range commits {
		if set := col.sets[commit.Round]; set.Enough() {
			return set, true, nil
		}
	}
	for _, round := range slices.Sorted(maps.Keys(col.sets)) {
		if set := col.sets[round]; set.Enough() {
			return set, false, nil
		}
	}
	return nil, false, nil
}

func (col *collection) add(ctx context.Context, vote *types.Vote) error {
	set := col.sets[vote.Round]
	if set == nil || !set.Wants(vote) {
		return nil
	}
	if set.Extensions && !bytes.Equal(vote.ValidatorAddress, col.cfg.Guardian.Address()) {
		err := col.cfg.App.VerifyExtension(ctx, vote)
		if errors.Is(err, types.ErrInvalidVoteExtension) {
			col.cfg.Inbox.refuse(col.after, vote)
			return nil
		}
		if err != nil {
			return err
		}
	}
	set.Add(vote)
	return nil
}

// expectsMore reports whether a validator who signed the last commit is still missing.
func (col *collection) expectsMore(set *precommit.Set) bool {
	signed := map[string]bool{}
	for _, sig := range col.block.LastCommit.Signatures {
		signed[string(sig.ValidatorAddress)] = true
	}
	for i, v := range set.Validators.Validators {
		if signed[string(v.Address)] && !set.Has(i) {
			return true
		}
	}
	return false
}

func (col *collection) announce(ctx context.Context, set *precommit.Set) (*types.ExtendedCommit, error) {
	commit, err := col.join(ctx, set)
	if err != nil {
		return nil, err
	}
	encoded, err := commit.ToProto().Marshal()
	if err != nil {
		return nil, err
	}
	col.cfg.Courier.BroadcastCommit(encoded)
	return commit, nil
}
