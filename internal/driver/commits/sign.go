package commits

import (
	"context"
	"errors"
	"fmt"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/guardian"
	"github.com/linsbft/linsbft/internal/limits"
)

// sign makes this validator's precommit, unless it rejects the block or could conflict with an earlier one.
func (col *collection) sign(ctx context.Context, judge Judge, anew bool) error {
	key, block := col.cfg.Guardian, col.block
	index, _ := col.set.Validators.GetByAddress(key.Address())
	if index < 0 {
		return nil
	}
	if err := key.MayPrecommit(block.Height, block.ID); err != nil {
		if !errors.Is(err, guardian.ErrPassed) {
			col.cfg.Logger.Error("Not signing", "height", block.Height, "err", err)
		}
		return nil
	}
	err := judge(anew)
	if col.withheld = errors.Is(err, chain.ErrRejected); col.withheld {
		col.cfg.Logger.Error("Not signing a final block", "height", block.Height, "err", err)
		return nil
	}
	if err != nil {
		return err
	}
	vote := types.Vote{
		Type: cmtproto.PrecommitType, Height: block.Height, Round: precommit.RoundAt(col.after, block.Height), BlockID: block.ID,
		ValidatorAddress: key.Address(), ValidatorIndex: index, Timestamp: time.Now().Round(0).UTC(),
	}
	// The next block's time is the median of these, and must rise.
	if least := block.Time.Add(time.Millisecond); vote.Timestamp.Before(least) {
		vote.Timestamp = least
	}
	if col.set.Extensions {
		if vote.Extension, err = col.cfg.App.Extend(ctx, col.after, &vote, block.Block); err != nil {
			return err
		}
		if err := limits.CheckPrecommit(&vote, col.set.Validators.Size()); err != nil {
			col.cfg.Logger.Error("Not signing a precommit that others would refuse", "height", block.Height, "err", err)
			return nil
		}
		// As under CometBFT, an application that refuses its own extension stops the node.
		if err := col.cfg.App.VerifyExtension(ctx, &vote); err != nil {
			return fmt.Errorf("the application refused its own vote extension: %w", err)
		}
	}
	signed, err := key.Precommit(col.after.State.ChainID, vote, block.Block, col.set.Extensions)
	if err != nil {
		col.cfg.Logger.Error("Not signing", "height", block.Height, "err", err)
		return nil
	}
	col.own = signed
	col.set.Add(signed)
	return nil
}
