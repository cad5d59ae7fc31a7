package commits

import (
	"context"
	"errors"
	"fmt"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/guardian"
)

// sign makes this validator's precommit, unless it could conflict with an earlier one.
func (col *collection) sign(ctx context.Context) error {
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
	vote := types.Vote{
		Type: cmtproto.PrecommitType, Height: block.Height, Round: precommit.RoundAt(col.after, block.Height), BlockID: block.ID,
		ValidatorAddress: key.Address(), ValidatorIndex: index, Timestamp: time.Now().Round(0).UTC(),
	}
	// The next block's time is the median of these, and must rise.
	if least := block.Time.Add(time.Millisecond); vote.Timestamp.Before(least) {
		vote.Timestamp = least
	}
	if col.set.Extensions {
		var err error
		if vote.Extension, err = col.cfg.App.Extend(ctx, col.after, &vote, block.Block); err != nil {
			return err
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
