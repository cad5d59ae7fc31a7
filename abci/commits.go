package abci

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/abci/internal/cometwal"
	"github.com/linsbft/linsbft/abci/internal/precommit"
)

// originRound is the round of the first commit after the origin. CometBFT may
// have used the low rounds of that height, and no key may sign twice in one. It
// also marks on the chain where LinSBFT took over.
const originRound = 1000

// stragglerWait is the least that a collector with enough precommits waits for
// validators who signed the last commit. Missing ones count towards downtime.
const stragglerWait = 10 * time.Millisecond

func commitRound(p *Progress, height int64) int32 {
	if height == p.Origin+1 {
		return originRound
	}
	return 0
}

// committer gets each final block its CometBFT commit: one precommit from each
// validator to a collector, and one commit from the collector to all.
type committer struct {
	d       *Driver
	courier Courier
	// lock is the block that this key last precommitted, under either engine. The driver's mu guards it.
	lock    cometwal.Lock
	arrived chan struct{}

	mu        sync.Mutex
	mail      map[int64]*mail
	conflicts map[int32]int64
}

func (c *committer) start(courier Courier) error {
	c.courier, c.arrived = courier, make(chan struct{}, 1)
	c.mail, c.conflicts = map[int64]*mail{}, map[int32]int64{}
	cfg, p := c.d.cfg, c.d.Progress()
	signed := cfg.Validator.LastSignState
	if signed.Height <= p.Height {
		return nil
	}
	lock, err := cometwal.FindLock(cfg.Consensus.WalFile(), signed, c.d.address, signed.Round == originRound)
	if err != nil {
		return fmt.Errorf("this validator was in round %d of height %d under CometBFT, and may have precommitted a block: %w. "+
			"Start the validators under CometBFT again, let them commit that height, and then swap", signed.Round, signed.Height, err)
	}
	c.lock = lock
	if lock.Height > 0 && p.Height == p.Origin && signed.Round != originRound {
		cfg.Logger.Info("This validator precommitted a block under CometBFT, and will vote for no other at that height",
			"height", lock.Height, "block", lock.ID.Hash)
	}
	return nil
}

// lastCommit returns the commit for the next block to hold, with the precommits
// that came late. It returns nil if the stored one will not do, as after state
// sync, which brings no extensions.
func (c *committer) lastCommit(p *Progress) *types.ExtendedCommit {
	rules, known := rulesAt(p, p.Height)
	if !known {
		return &types.ExtendedCommit{}
	}
	stored := storedCommit(c.d.cfg.Blocks, p.Height)
	if stored == nil || stored.EnsureExtensions(rules.Extensions) != nil ||
		p.Height == p.Origin+1 && stored.Round != originRound {
		return nil
	}
	set := precommit.NewSet(rules, stored.Round, stored.BlockID)
	late, _ := c.read(p.Height)
	for _, vote := range append(precommit.Votes(stored), late...) {
		set.Add(vote)
	}
	return set.Commit()
}

// collection is the work on one height's commit.
type collection struct {
	*committer
	set   *precommit.Set
	block *fullBlock
	own   *types.Vote
}

func (c *committer) newCollection(p *Progress, block *fullBlock) *collection {
	rules, _ := rulesAt(p, block.Height)
	return &collection{committer: c, set: precommit.NewSet(rules, commitRound(p, block.Height), block.id), block: block}
}

// obtain returns a commit for a final block. It signs only now, never before finality.
func (c *committer) obtain(ctx context.Context, p *Progress, f FinalBlock, block *fullBlock) (*types.ExtendedCommit, error) {
	col := c.newCollection(p, block)
	if sent, err := precommit.DecodeCommit(f.Commit); len(f.Commit) > 0 && err == nil &&
		sent.Round == commitRound(p, block.Height) && sent.BlockID.Equals(block.id) && col.set.VerifyCommit(sent) == nil {
		return sent, nil
	}
	if f.Late {
		c.courier.RequestCommit(block.Height)
	}
	if err := col.sign(ctx, p); err != nil {
		return nil, err
	}
	return col.run(ctx, f)
}

func (col *collection) run(ctx context.Context, f FinalBlock) (*types.ExtendedCommit, error) {
	conf := col.d.cfg.Consensus
	retry := time.NewTicker(conf.TimeoutPropose / 3)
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
			stragglers = time.After(max(stragglerWait, min(col.d.Pace(), conf.TimeoutPropose)/10))
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-col.arrived:
		case <-stragglers:
			return col.announce()
		case <-retry.C:
			col.send(f, attempt)
			col.courier.RequestCommit(col.block.Height)
			if attempt++; attempt%30 == 10 {
				col.d.cfg.Logger.Error("The block is final, but precommits of over 2/3 of the stake are not in", "height", col.block.Height)
			}
		}
	}
}

// sign makes this validator's precommit, unless it could conflict with an earlier one.
func (col *collection) sign(ctx context.Context, p *Progress) error {
	d, block := col.d, col.block
	d.mu.Lock()
	defer d.mu.Unlock()
	index, _ := col.set.Validators.GetByAddress(d.address)
	if index < 0 || d.cfg.Validator.LastSignState.Height > block.Height {
		return nil
	}
	if col.lock.Height == block.Height && !col.lock.ID.Equals(block.id) {
		d.cfg.Logger.Error("Not signing: this key has precommitted another block", "height", block.Height, "other", col.lock.ID.Hash)
		return nil
	}
	vote := &types.Vote{
		Type: cmtproto.PrecommitType, Height: block.Height, Round: commitRound(p, block.Height), BlockID: block.id,
		ValidatorAddress: d.address, ValidatorIndex: index, Timestamp: time.Now().Round(0).UTC(),
	}
	// The next block's time is the median of these, and must rise.
	if least := block.Time.Add(time.Millisecond); vote.Timestamp.Before(least) {
		vote.Timestamp = least
	}
	if col.set.Extensions {
		var err error
		if vote.Extension, err = d.exec.ExtendVote(context.WithoutCancel(ctx), vote, block.Block, p.State); err != nil {
			return err
		}
		// As under CometBFT, an application that refuses its own extension stops the node.
		if err := d.exec.VerifyVoteExtension(context.WithoutCancel(ctx), vote); err != nil {
			return fmt.Errorf("the application refused its own vote extension: %w", err)
		}
	}
	if _, err := types.SignAndCheckVote(vote, d.cfg.Validator, p.State.ChainID, col.set.Extensions); err != nil {
		d.cfg.Logger.Error("Not signing: the key has already signed in this round", "height", block.Height, "err", err)
		return nil
	}
	col.lock, col.own = cometwal.Lock{Height: block.Height, ID: block.id, Block: block.Block}, vote
	col.set.Add(vote)
	return nil
}

// send gives the precommit to a collector. The first is the next leader, who is
// known to be alive. After that all go round the committee in the same order.
func (col *collection) send(f FinalBlock, attempt int) {
	if col.own == nil {
		return
	}
	committee := f.Epoch.Committee()
	seat := f.Epoch.Collector(f.Proof.Header, f.Proof.Certificate.Round)
	if attempt > 0 {
		seat = (f.Epoch.Collector(f.Proof.Header, 0) + attempt) % len(committee)
	}
	encoded, err := col.own.ToProto().Marshal()
	if to := committee[seat].Address; err == nil && !bytes.Equal(to, col.d.address) {
		col.courier.SendPrecommit(to, encoded)
	}
}

// readMail counts what has arrived, and reports whether another node's commit completed the set.
func (col *collection) readMail(ctx context.Context) (bool, error) {
	votes, commits := col.read(col.block.Height)
	for _, commit := range commits {
		if !commit.BlockID.Equals(col.block.id) {
			return false, fmt.Errorf("over 2/3 of the stake signed block %X, but %X is final", commit.BlockID.Hash, col.block.id.Hash)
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
	// A vote that came two heights early was checked before extensions could be turned on.
	if !col.set.Wants(vote) || col.set.Extensions != (len(vote.ExtensionSignature) > 0) {
		return nil
	}
	if col.set.Extensions && !bytes.Equal(vote.ValidatorAddress, col.d.address) {
		col.d.mu.Lock()
		defer col.d.mu.Unlock()
		err := col.d.exec.VerifyVoteExtension(context.WithoutCancel(ctx), vote)
		if errors.Is(err, types.ErrInvalidVoteExtension) {
			col.post(vote.Height, func(m *mail) { m.refused[vote.ValidatorIndex] = true })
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
	col.courier.BroadcastCommit(encoded)
	return commit, nil
}
