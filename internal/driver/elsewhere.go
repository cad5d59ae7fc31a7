package driver

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/cometbft/cometbft/types"
)

// CheckSignedElsewhere looks in the latest commits for a precommit by this validator that this home did not make.
// Those from before the origin are CometBFT's, and a node that still runs it cannot sign on this chain.
func (d *Driver) CheckSignedElsewhere(commits int64) error {
	p, address := d.Progress(), d.cfg.Guardian.Address()
	signed := func(s types.CommitSig) bool {
		return s.BlockIDFlag == types.BlockIDFlagCommit && bytes.Equal(s.ValidatorAddress, address)
	}
	for height := p.Height; height > max(p.Origin, p.Height-commits, d.Base()-1); height-- {
		own, andBelow := d.cfg.Guardian.Accounts(height)
		if andBelow {
			break
		}
		commit := d.cfg.Blocks.LoadBlockCommit(height)
		if commit == nil {
			commit = d.cfg.Blocks.LoadSeenCommit(height)
		}
		if !own && commit != nil && slices.ContainsFunc(commit.Signatures, signed) {
			return fmt.Errorf("another node has signed block %d with this validator's key, within the last %d blocks (double_sign_check_height). "+
				"Stop that node, and start this one when the chain has passed height %d", height, commits, height+commits)
		}
	}
	return nil
}
