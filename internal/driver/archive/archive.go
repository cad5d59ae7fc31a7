// Package archive reads executed blocks back: their payloads, commits and results. It writes nothing.
package archive

import (
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/rescue"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Blocks is the reading half of CometBFT's block store.
type Blocks interface {
	Base() int64
	LoadBlockPart(height int64, index int) *types.Part
	LoadBlockMeta(height int64) *types.BlockMeta
	LoadBlockExtendedCommit(height int64) *types.ExtendedCommit
	LoadSeenCommit(height int64) *types.Commit
}

// Archive is safe for concurrent use.
type Archive struct {
	blocks    Blocks
	pipelined bool
}

// New returns the archive of a chain in either mode.
func New(blocks Blocks, pipelined bool) Archive { return Archive{blocks, pipelined} }

// Commit returns the commit of a stored block, or nil. A failing disk is a panic.
func (a Archive) Commit(height int64) *types.ExtendedCommit {
	if commit := a.blocks.LoadBlockExtendedCommit(height); commit != nil {
		return commit
	}
	if commit := a.blocks.LoadSeenCommit(height); commit != nil {
		return commit.WrappedExtendedCommit()
	}
	return nil
}

// EncodedCommit returns a stored block's encoded commit, or nil. Pipelined mode has none.
func (a Archive) EncodedCommit(height int64) ([]byte, error) {
	if a.pipelined {
		return nil, nil
	}
	var encoded []byte
	err := rescue.Do("reading a commit", func() (err error) {
		if commit := a.Commit(height); commit != nil {
			encoded, err = commit.ToProto().Marshal()
		}
		return err
	})
	return encoded, err
}

// Export returns a stored block with its commit, or nil.
func (a Archive) Export(height int64) (*nodepb.CommittedBlock, error) {
	commit, err := a.EncodedCommit(height)
	if err != nil || commit == nil {
		return nil, err
	}
	var exported *nodepb.CommittedBlock
	err = rescue.Do("reading a block", func() error {
		if encoded := a.encodedBlock(height); encoded != nil {
			exported = &nodepb.CommittedBlock{Block: encoded, Commit: commit}
		}
		return nil
	})
	return exported, err
}

// Payload returns the payload of a stored block as [chain.PayloadOf] gives it, or nil.
func (a Archive) Payload(height int64) (*chain.Payload, error) {
	var payload *chain.Payload
	err := rescue.Do("reading a block", func() error {
		encoded := a.encodedBlock(height)
		if encoded == nil {
			return nil
		}
		var stored cmtproto.Block
		if err := stored.Unmarshal(encoded); err != nil {
			return err
		}
		block, err := types.BlockFromProto(&stored)
		if err == nil {
			payload, err = chain.PayloadOf(block, !a.pipelined)
		}
		return err
	})
	return payload, err
}

// encodedBlock joins a block's parts, or returns nil. CometBFT's LoadBlock allocates six times the block for that.
func (a Archive) encodedBlock(height int64) []byte {
	meta := a.blocks.LoadBlockMeta(height)
	if meta == nil {
		return nil
	}
	encoded := make([]byte, 0, min(max(meta.BlockSize, 0), types.MaxBlockSizeBytes))
	for index := range int(meta.BlockID.PartSetHeader.Total) {
		part := a.blocks.LoadBlockPart(height, index)
		if part == nil {
			return nil // it was pruned meanwhile
		}
		encoded = append(encoded, part.Bytes...)
	}
	return encoded
}

// Base returns the lowest stored height.
func (a Archive) Base(p *chain.Progress) int64 {
	if base := a.blocks.Base(); base > 0 {
		return base
	}
	return p.Height + 1
}
