// Package commits gets each final block of compatible mode its CometBFT commit: one precommit
// from each validator to a collector, and one commit from the collector to all. It owns the
// precommits that peers send, and is alone in asking the guardian for one. It stores nothing.
package commits

import (
	"bytes"
	"context"
	"errors"
	"fmt"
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
	// Timeout is timeout_propose, and Pace the least time between blocks.
	Timeout, Pace time.Duration
	Logger        log.Logger
}

// Collector makes commits. One goroutine calls Obtain.
type Collector struct{ cfg Config }

// NewCollector returns a collector.
func NewCollector(config Config) *Collector { return &Collector{config} }

// LastCommit returns the commit for the next block to hold, with the precommits
// that came late. It returns nil if the stored one will not do, as after state
// sync, which brings no extensions.
func (c *Collector) LastCommit(p *chain.Progress) *types.ExtendedCommit {
	rules, known := precommit.RulesAt(p, p.Height)
	if !known {
		return &types.ExtendedCommit{}
	}
	stored := c.cfg.Archive.Commit(p.Height)
	if stored == nil || stored.EnsureExtensions(rules.Extensions) != nil ||
		p.Height == p.Origin+1 && stored.Round != precommit.RoundAt(p, p.Height) {
		return nil
	}
	set := precommit.NewSet(rules, stored.Round, stored.BlockID)
	late, _ := c.cfg.Inbox.read(p.Height)
	for _, vote := range append(precommit.Votes(stored), late...) {
		set.Add(vote)
	}
	return set.Commit()
}

// collection is the work on one height's commit.
type collection struct {
	cfg   Config
	after *chain.Progress
	set   *precommit.Set
	block *chain.Block
	own   *types.Vote
	// withheld says that this validator has judged against the block, for now.
	withheld bool
}

func (c *Collector) newCollection(p *chain.Progress, block *chain.Block) *collection {
	rules, _ := precommit.RulesAt(p, block.Height)
	return &collection{cfg: c.cfg, after: p, set: precommit.NewSet(rules, precommit.RoundAt(p, block.Height), block.ID), block: block}
}

// Judge returns an error that wraps [chain.ErrRejected] unless this validator may sign the
// block. anew asks for a fresh verdict from the application.
type Judge func(anew bool) error

// Obtain returns a commit for a final block. It signs only now, never before finality, and only
// if judge passes the block. Otherwise it waits for a commit by the others.
func (c *Collector) Obtain(ctx context.Context, p *chain.Progress, f chain.Final, block *chain.Block, judge Judge) (*types.ExtendedCommit, error) {
	c.cfg.Inbox.reach(block.Height)
	col := c.newCollection(p, block)
	if sent, err := precommit.DecodeCommit(f.Commit); len(f.Commit) > 0 && err == nil &&
		sent.Round == precommit.RoundAt(p, block.Height) && sent.BlockID.Equals(block.ID) && col.set.VerifyCommit(sent) == nil {
		return sent, nil
	}
	if f.Late {
		c.cfg.Courier.RequestCommit(block.Height)
	}
	if err := col.sign(ctx, judge, false); err != nil {
		return nil, err
	}
	return col.run(ctx, f, judge)
}

func (col *collection) run(ctx context.Context, f chain.Final, judge Judge) (*types.ExtendedCommit, error) {
	retry := time.NewTicker(col.cfg.Timeout / 3)
	defer retry.Stop()
	var stragglers <-chan time.Time
	col.send(f, 0)
	for attempt := 1; ; {
		received, err := col.readMail(ctx)
		switch {
		case err != nil:
			return nil, err
		case received:
			return col.set.Commit(), nil
		case col.set.Enough() && !col.expectsMore():
			return col.announce()
		case col.set.Enough() && stragglers == nil:
			stragglers = time.After(max(stragglerWait, min(col.cfg.Pace, col.cfg.Timeout)/10))
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-col.cfg.Inbox.arrived:
		case <-stragglers:
			return col.announce()
		case <-retry.C:
			if col.withheld && attempt%rejudgeEvery == 0 {
				if err := col.sign(ctx, judge, true); err != nil {
					return nil, err
				}
			}
			col.send(f, attempt)
			col.cfg.Courier.RequestCommit(col.block.Height)
			if attempt++; attempt%30 == 10 {
				col.cfg.Logger.Error("The block is final, but precommits of over 2/3 of the stake are not in", "height", col.block.Height)
			}
		}
	}
}

// send gives the precommit to a collector. The first is the next leader, who is
// known to be alive. After that all follow the same draws, which go by stake as leaders do:
// most seats may be down while the chain goes on.
func (col *collection) send(f chain.Final, attempt int) {
	if col.own == nil {
		return
	}
	round := f.Proof.Certificate.Round
	if attempt > 0 {
		round = uint32(attempt)
	}
	seat := f.Epoch.Collector(f.Proof.Header, round)
	encoded, err := col.own.ToProto().Marshal()
	if to := f.Epoch.Committee()[seat].Address; err == nil && !bytes.Equal(to, col.cfg.Guardian.Address()) {
		col.cfg.Courier.SendPrecommit(to, encoded)
	}
}

// readMail counts what has arrived, and reports whether another node's commit completed the set.
func (col *collection) readMail(ctx context.Context) (bool, error) {
	votes, commits := col.cfg.Inbox.read(col.block.Height)
	for _, commit := range commits {
		if !commit.BlockID.Equals(col.block.ID) {
			return false, fmt.Errorf("over 2/3 of the stake signed block %X, but %X is final", commit.BlockID.Hash, col.block.ID.Hash)
		}
		votes = append(votes, precommit.Votes(commit)...)
	}
	for _, vote := range votes {
		if err := col.add(ctx, vote); err != nil {
			return false, err
		}
	}
	return len(commits) > 0 && col.set.Enough(), nil
}

func (col *collection) add(ctx context.Context, vote *types.Vote) error {
	if !col.set.Wants(vote) {
		return nil
	}
	if col.set.Extensions && !bytes.Equal(vote.ValidatorAddress, col.cfg.Guardian.Address()) {
		err := col.cfg.App.VerifyExtension(ctx, vote)
		if errors.Is(err, types.ErrInvalidVoteExtension) {
			col.cfg.Inbox.post(col.after, vote.Height, func(m *mail) { m.refused[vote.ValidatorIndex] = true })
			return nil
		}
		if err != nil {
			return err
		}
	}
	col.set.Add(vote)
	return nil
}

// expectsMore reports whether a validator who signed the last commit is still missing.
func (col *collection) expectsMore() bool {
	signed := map[string]bool{}
	for _, sig := range col.block.LastCommit.Signatures {
		signed[string(sig.ValidatorAddress)] = true
	}
	for i, v := range col.set.Validators.Validators {
		if signed[string(v.Address)] && !col.set.Has(i) {
			return true
		}
	}
	return false
}

func (col *collection) announce() (*types.ExtendedCommit, error) {
	commit := col.set.Commit()
	encoded, err := commit.ToProto().Marshal()
	if err != nil {
		return nil, err
	}
	col.cfg.Courier.BroadcastCommit(encoded)
	return commit, nil
}
