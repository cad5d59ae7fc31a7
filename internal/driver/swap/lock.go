// Package swap carries a chain over from CometBFT: the lock that a validator took under it, and
// the blocks that it made. It reads CometBFT's log, and executes only blocks that a commit proves.
package swap

import (
	"fmt"

	"github.com/cometbft/cometbft/libs/log"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/driver/swap/cometwal"
	"github.com/linsbft/linsbft/internal/guardian"
)

// RestoreLock binds the key to the block that it last precommitted, under either engine, if that is not executed.
// An early precommit does not bind: the journal holds its lock.
func RestoreLock(key *guardian.Guardian, notes EarlyNotes, p *chain.Progress, walFile string, logger log.Logger) error {
	signed := key.LastSigned()
	if signed.Height <= p.Height {
		return nil
	}
	if early, err := notes.has(signed.SignBytes); early || err != nil {
		return err
	}
	_, marks := origin.VersionOf(signed.Round)
	ours := marks || signed.Round == precommit.FinalRound
	lock, err := cometwal.FindLock(walFile, signed, key.Address(), ours)
	if err != nil {
		return fmt.Errorf("this validator was in round %d of height %d under CometBFT, and may have precommitted a block: %w. "+
			"Start the validators under CometBFT again, let them commit that height, and then swap", signed.Round, signed.Height, err)
	}
	key.Restore(guardian.Lock(lock))
	if lock.Height > 0 && p.Height == p.Origin && !ours {
		logger.Info("This validator precommitted a block under CometBFT, and will vote for no other at that height",
			"height", lock.Height, "block", lock.ID.Hash)
	}
	return nil
}
