package commits

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/guardian"
	"github.com/linsbft/linsbft/internal/limits"
)

// signer is the state of this validator's own precommits.
type signer struct {
	// mu is held while one is made, so that no call for it reaches the application after FinalizeBlock.
	mu sync.Mutex
	// final is the highest height whose block is final, and so is not signed early any more.
	final  int64
	own    *types.Vote
	sentTo []byte
}

func (s *signer) finalize(height int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.final = height
}

func (s *signer) latest() *types.Vote {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.own
}

// SignEarly precommits the block after p on a lock that is on disk, if judge passes
// the block, and sends that to the lock's collector. A repeat sends the same again.
func (c *Collector) SignEarly(ctx context.Context, p *chain.Progress, block *chain.Block, lock consensus.Lock, judge func() error) error {
	// A signer that is away is asked again once the block is final.
	if err := c.signEarly(ctx, p, block, precommit.RoundOfLock(lock.Round), judge); err != nil && !errors.Is(err, guardian.ErrUnavailable) {
		return err
	}
	c.send(block, lock.Collector, true)
	return nil
}

func (c *Collector) signEarly(ctx context.Context, p *chain.Progress, block *chain.Block, round int32, judge func() error) error {
	c.signer.mu.Lock()
	defer c.signer.mu.Unlock()
	if block.Height <= c.signer.final || block.Height <= c.cfg.Guardian.Lock().Height {
		return nil
	}
	vote, err := c.draft(ctx, p, block, round, judge)
	if vote == nil {
		return err
	}
	if err := c.cfg.NoteEarly(types.VoteSignBytes(p.State.ChainID, vote.ToProto())); err != nil {
		return err
	}
	return c.sign(p, vote, block, c.cfg.Guardian.PrecommitEarly)
}

func (c *Collector) signFinal(ctx context.Context, p *chain.Progress, block *chain.Block, round int32, judge func() error) error {
	c.signer.mu.Lock()
	defer c.signer.mu.Unlock()
	vote, err := c.draft(ctx, p, block, round, judge)
	if vote == nil {
		return err
	}
	return c.sign(p, vote, block, c.cfg.Guardian.Precommit)
}

// hasPassed reports whether the key has signed in a later round of a height.
func (c *Collector) hasPassed(height int64, round int32) bool {
	last := c.cfg.Guardian.LastSigned()
	return last.Height == height && last.Round > round
}

// draft returns an unsigned precommit, or nil if there is one already or none may be made. The caller holds the signer's lock.
func (c *Collector) draft(ctx context.Context, p *chain.Progress, block *chain.Block, round int32, judge func() error) (*types.Vote, error) {
	key := c.cfg.Guardian
	rules, _ := precommit.RulesAt(p, block.Height)
	index, _ := rules.Validators.GetByAddress(key.Address())
	if own := c.signer.own; index < 0 || c.hasPassed(block.Height, round) || own != nil && own.Round == round && own.BlockID.Equals(block.ID) {
		return nil, nil
	}
	if err := key.MayPrecommit(block.Height, block.ID); err != nil {
		return nil, c.unsigned(block, err)
	}
	err := judge()
	if err != nil {
		return nil, err
	}
	vote := &types.Vote{
		Type: cmtproto.PrecommitType, Height: block.Height, Round: round, BlockID: block.ID,
		ValidatorAddress: key.Address(), ValidatorIndex: index, Timestamp: time.Now().Round(0).UTC(),
	}
	// The next block's time is the median of these, and must rise.
	if least := block.Time.Add(time.Millisecond); vote.Timestamp.Before(least) {
		vote.Timestamp = least
	}
	if !rules.Extensions {
		return vote, nil
	}
	if vote.Extension, err = c.cfg.App.Extend(ctx, p, vote, block.Block); err != nil {
		return nil, err
	}
	if err := limits.CheckPrecommit(vote, rules.Validators.Size()); err != nil {
		c.cfg.Logger.Error("Not signing a precommit that others would refuse", "height", block.Height, "err", err)
		return nil, nil
	}
	// As under CometBFT, an application that refuses its own extension stops the node.
	if err := c.cfg.App.VerifyExtension(ctx, vote); err != nil {
		return nil, fmt.Errorf("the application refused its own vote extension: %w", err)
	}
	return vote, nil
}

// sign has the guardian sign a draft in one of its two ways, and counts it. The caller holds the signer's lock.
func (c *Collector) sign(
	p *chain.Progress, vote *types.Vote, block *chain.Block, ask func(string, types.Vote, *types.Block, bool) (*types.Vote, error),
) error {
	signed, err := ask(p.State.ChainID, *vote, block.Block, p.State.ConsensusParams.ABCI.VoteExtensionsEnabled(block.Height))
	if err != nil {
		return c.unsigned(block, err)
	}
	c.signer.own, c.signer.sentTo = signed, nil
	c.cfg.Inbox.keep(p, signed)
	return nil
}

// unsigned logs the guardian's error if that is news, and returns it if asking again may help.
func (c *Collector) unsigned(block *chain.Block, err error) error {
	again := errors.Is(err, guardian.ErrUnavailable)
	if errors.Is(err, guardian.ErrFailed) || !again && !errors.Is(err, guardian.ErrPassed) {
		c.cfg.Logger.Error("Not signing", "height", block.Height, "err", err)
	}
	if again {
		return err
	}
	return nil
}

// send gives this validator's latest precommit, if it is for the block, to a collector.
// Unless again is set, it spares the one who got it last.
func (c *Collector) send(block *chain.Block, to []byte, again bool) {
	s := &c.signer
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.own == nil || !s.own.BlockID.Equals(block.ID) || bytes.Equal(to, c.cfg.Guardian.Address()) || !again && bytes.Equal(to, s.sentTo) {
		return
	}
	if encoded, err := s.own.ToProto().Marshal(); err == nil {
		s.sentTo = to
		c.cfg.Courier.SendPrecommit(to, encoded)
	}
}
