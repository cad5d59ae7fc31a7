package swap

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/execution"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/driver/rescue"
	"github.com/linsbft/linsbft/internal/limits"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Executor applies imported blocks.
type Executor interface {
	Progress() *chain.Progress
	Commit(p *chain.Progress, block *chain.Block, commit *types.ExtendedCommit, start origin.Place) error
	MoveOrigin(p *chain.Progress, start origin.Place) error
}

// Committed is a CometBFT block whose commit has been verified.
type Committed struct {
	block  *chain.Block
	commit *types.ExtendedCommit
	after  *chain.Progress
}

// Verify checks a block from a peer whose origin differs. It returns nil for a
// block that tells nothing new. An error means that the peer is faulty.
func Verify(p *chain.Progress, haltHeight int64, sent *nodepb.CommittedBlock) (*Committed, error) {
	commit, err := precommit.DecodeCommit(sent.Commit)
	if err != nil {
		return nil, err
	}
	rules, known := precommit.RulesAt(p, commit.Height)
	// A node that CometBFT left a block ahead learns from that block's second commit where the rest began.
	_, marks := origin.VersionOf(commit.Round)
	repeat := commit.Height == p.Height && p.Origin == p.Height && marks
	if !known || commit.Height != p.Height+1 && !repeat || haltHeight > 0 && commit.Height > haltHeight {
		return nil, nil
	}
	if err := rules.VerifyCommit(commit); err != nil {
		return nil, fmt.Errorf("commit of block %d: %w", commit.Height, err)
	}
	encoded, err := limits.DecodeBlock(sent.Block)
	if err != nil {
		return nil, err
	}
	full, err := chain.OpenBlock(encoded)
	if err != nil || !full.ID.Equals(commit.BlockID) {
		return nil, errors.Join(fmt.Errorf("block %d does not match its commit", commit.Height), err)
	}
	return &Committed{full, commit, p}, nil
}

// Import executes a verified block outside consensus, and moves the origin if the block shows where it lies.
// newVersion is the protocol version of an origin that no commit has marked yet.
func Import(exec Executor, c *Committed, newVersion uint32) error {
	p, height := exec.Progress(), c.block.Height
	if p != c.after {
		return nil
	}
	return rescue.Do(fmt.Sprintf("importing block %d", height), func() error {
		if height == p.Height {
			if !c.block.ID.Equals(p.State.LastBlockID) {
				return fmt.Errorf("over 2/3 of the stake signed block %X, but this node stored %X", c.block.ID.Hash, p.State.LastBlockID.Hash)
			}
			return exec.MoveOrigin(p, c.origin(newVersion))
		}
		if !bytes.Equal(c.block.AppHash, p.State.AppHash) {
			return execution.AppHashError(p.Height, p.State.AppHash, c.block.AppHash)
		}
		if err := chain.Validate(p.State, c.block.Block); err != nil {
			return err
		}
		return exec.Commit(p, c.block, c.commit, c.origin(newVersion))
	})
}

// origin returns where the origin lies once the block is executed.
func (c *Committed) origin(newVersion uint32) origin.Place {
	if version, marks := origin.VersionOf(c.commit.Round); marks {
		return origin.Place{Height: c.block.Height - 1, Version: version}
	}
	if version, marks := origin.VersionOf(c.block.LastCommit.Round); marks {
		return origin.Place{Height: c.block.Height - 2, Version: version}
	}
	if c.after.Origin == c.after.Height {
		return origin.Place{Height: c.block.Height, Version: newVersion} // LinSBFT has made no block yet
	}
	return origin.Of(c.after)
}
