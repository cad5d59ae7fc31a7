package abci

import (
	"bytes"
	"errors"
	"fmt"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/crypto/tmhash"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/abci/internal/precommit"
	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const markVersion = 1

var markKey = []byte("linsbft/origin")

// markOrigin needs no sync of its own before a block is saved: both go through
// one database log, which saving the block syncs.
func (d *Driver) markOrigin(origin, height int64, blockHash []byte, sync bool) error {
	mark := nodepb.OriginMark{Version: markVersion, Origin: origin, BlockHash: blockHash, Height: height}
	encoded, err := mark.Marshal()
	if err != nil {
		return err
	}
	if sync {
		return d.cfg.BlockDB.SetSync(markKey, encoded)
	}
	return d.cfg.BlockDB.Set(markKey, encoded)
}

// StoredOrigin returns the origin that a block store names. It reports false if
// there is none, or if CometBFT has stored a block since.
func StoredOrigin(blockDB dbm.DB, state sm.State) (int64, bool, error) {
	encoded, err := blockDB.Get(markKey)
	if err != nil || encoded == nil {
		return 0, false, err
	}
	var mark nodepb.OriginMark
	if err := mark.Unmarshal(encoded); err != nil {
		return 0, false, fmt.Errorf("the origin mark in the block store is damaged: %w", err)
	}
	if mark.Version != markVersion {
		return 0, false, fmt.Errorf("the origin mark has format version %d; this build reads %d", mark.Version, markVersion)
	}
	// Below the mark, the node crashed before storing that block, or has been rolled back.
	ours := heightOf(state) < mark.Height || bytes.Equal(state.LastBlockID.Hash, mark.BlockHash)
	return mark.Origin, ours && mark.Origin <= heightOf(state), nil
}

// loadOrigin returns the stored origin, or else makes the current height the origin.
func (d *Driver) loadOrigin(state sm.State) (int64, error) {
	switch origin, found, err := StoredOrigin(d.cfg.BlockDB, state); {
	case found || err != nil:
		return origin, err
	case d.cfg.Pipelined && state.LastBlockHeight > 0:
		return 0, fmt.Errorf("block %d was not made in pipelined mode; a chain with CometBFT history needs compatible mode", state.LastBlockHeight)
	case state.LastBlockHeight > 0:
		d.cfg.Logger.Info("Taking over from CometBFT", "height", state.LastBlockHeight)
	}
	return heightOf(state), d.markOrigin(heightOf(state), heightOf(state), state.LastBlockID.Hash, true)
}

// OriginRecord returns the first epoch of the consensus chain that starts at the
// current origin. params must be the same text on every node.
func (d *Driver) OriginRecord(params string) (*pb.EpochRecord, error) {
	p := d.Progress()
	validators, err := d.cfg.States.LoadValidators(p.Origin + 1)
	if err != nil {
		return nil, fmt.Errorf("validators after the origin: %w", err)
	}
	at, hash := d.cfg.Genesis.GenesisTime, []byte(nil)
	if p.Origin == p.State.LastBlockHeight && p.Origin > 0 {
		at, hash = p.State.LastBlockTime, p.State.LastBlockID.Hash
	} else if p.Origin >= p.State.InitialHeight {
		meta := d.cfg.Blocks.LoadBlockMeta(p.Origin)
		if meta == nil {
			return nil, fmt.Errorf("block %d, after which LinSBFT took over, is not stored", p.Origin)
		}
		at, hash = meta.Header.Time, meta.BlockID.Hash
	}
	committee := Committee(validators, d.cfg.MaxValidators)
	return consensus.Origin(committee, p.Origin, at.UnixNano(), OriginSeed(p.State.ChainID, params, hash)), nil
}

// OriginSeed returns an origin's seed. blockHash is empty for an origin at genesis.
func OriginSeed(chainID, params string, blockHash []byte) []byte {
	return tmhash.Sum(fmt.Appendf(nil, "%q %q %X", chainID, params, blockHash))
}

// Bootstrap starts from a state that state sync has restored, in place of a handshake.
func (d *Driver) Bootstrap(state sm.State, commit *types.Commit, origin int64) error {
	// The state goes last: until it is stored, a restart begins the sync afresh.
	err := errors.Join(
		d.cfg.Blocks.SaveSeenCommit(state.LastBlockHeight, commit),
		d.markOrigin(origin, state.LastBlockHeight, state.LastBlockID.Hash, true),
	)
	if err == nil {
		err = d.cfg.States.Bootstrap(state)
	}
	if err != nil {
		return fmt.Errorf("storing the synced state: %w", err)
	}
	d.publish(state, origin, true)
	return nil
}

// Committed is a CometBFT block whose commit has been verified.
type Committed struct {
	block  *fullBlock
	commit *types.ExtendedCommit
	after  *Progress
}

// Verify checks a block from a peer whose origin differs. It returns nil for a
// block that tells nothing new. An error means that the peer is faulty.
func (d *Driver) Verify(sent *nodepb.CommittedBlock) (*Committed, error) {
	var encoded cmtproto.Block
	if err := encoded.Unmarshal(sent.Block); err != nil {
		return nil, err
	}
	commit, err := precommit.DecodeCommit(sent.Commit)
	if err != nil {
		return nil, err
	}
	p := d.Progress()
	rules, known := rulesAt(p, commit.Height)
	// A node that CometBFT left a block ahead learns from that block's second commit where the rest began.
	repeat := commit.Height == p.Height && p.Origin == p.Height && commit.Round == originRound
	if d.cfg.Pipelined || !known || commit.Height != p.Height+1 && !repeat || d.halts(commit.Height) {
		return nil, nil
	}
	if err := rules.VerifyCommit(commit); err != nil {
		return nil, fmt.Errorf("commit of block %d: %w", commit.Height, err)
	}
	block, err := types.BlockFromProto(&encoded)
	if err != nil {
		return nil, err
	}
	full, err := newFullBlock(block)
	if err != nil || !full.id.Equals(commit.BlockID) {
		return nil, errors.Join(fmt.Errorf("block %d does not match its commit", commit.Height), err)
	}
	return &Committed{full, commit, p}, nil
}

// Import executes a verified block outside consensus, and moves the origin if
// the block shows where it lies. Execute must not be running. Errors are fatal.
func (d *Driver) Import(c *Committed) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	p, height := d.Progress(), c.block.Height
	if p != c.after {
		return nil
	}
	origin := p.Origin
	switch {
	case c.commit.Round == originRound:
		origin = height - 1
	case c.block.LastCommit.Round == originRound:
		origin = height - 2
	case p.Origin == p.Height:
		origin = height // LinSBFT has made no block yet
	}
	return d.guarded(fmt.Sprintf("importing block %d", height), func() error {
		if height == p.Height {
			return d.adoptEarlierOrigin(p, c)
		}
		if !bytes.Equal(c.block.AppHash, p.State.AppHash) {
			return appHashError(p.Height, p.State.AppHash, c.block.AppHash)
		}
		if err := p.State.ValidateBlock(c.block.Block); err != nil {
			return err
		}
		return d.commitBlock(c.block, c.commit, origin)
	})
}

func (d *Driver) adoptEarlierOrigin(p *Progress, c *Committed) error {
	if !c.block.id.Equals(p.State.LastBlockID) {
		return fmt.Errorf("over 2/3 of the stake signed block %X, but this node stored %X", c.block.id.Hash, p.State.LastBlockID.Hash)
	}
	if err := d.markOrigin(p.Height-1, p.Height, c.block.id.Hash, true); err != nil {
		return err
	}
	d.publish(p.State, p.Height-1, p.unproven)
	return nil
}

// Export returns a stored block with its commit, or nil.
func (d *Driver) Export(height int64) (*nodepb.CommittedBlock, error) {
	commit, err := d.Commit(height)
	if err != nil || commit == nil {
		return nil, err
	}
	var exported *nodepb.CommittedBlock
	err = guarded("reading a block", func() error {
		block := d.cfg.Blocks.LoadBlockProto(height)
		if block == nil {
			return nil
		}
		encoded, err := block.Marshal()
		exported = &nodepb.CommittedBlock{Block: encoded, Commit: commit}
		return err
	})
	return exported, err
}

// StoredPayload returns the payload of a stored block as [PayloadOf] gives it, or nil.
func (d *Driver) StoredPayload(height int64) (*Payload, error) {
	var payload *Payload
	err := guarded("reading a block", func() (err error) {
		if block := d.cfg.Blocks.LoadBlock(height); block != nil {
			payload, err = PayloadOf(block, !d.cfg.Pipelined)
		}
		return err
	})
	return payload, err
}

// Base returns the lowest stored height.
func (d *Driver) Base() int64 {
	if base := d.cfg.Blocks.Base(); base > 0 {
		return base
	}
	return d.Progress().Height + 1
}
