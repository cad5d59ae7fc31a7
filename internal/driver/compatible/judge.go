package compatible

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/driver/origin"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// keptOpen is how many rivals at one height stay decoded. Any other is checked anew.
const keptOpen = 3

// candidate is a block that is valid after some progress.
type candidate struct {
	after       *chain.Progress
	payloadHash []byte
	block       *chain.Block
}

// Judge decides whether to vote for a payload.
func (m *Mode) Judge(ctx context.Context, b *chain.Branch, header *pb.Header, payload *chain.Payload) error {
	if _, err := m.cfg.Executor.Await(ctx, b.Final.PayloadHeight); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.cfg.Executor.Progress()
	if !m.cfg.Bounds.CaughtUp(b, p) || m.cfg.Bounds.EpochOver(b, p) {
		return chain.Rejected(fmt.Errorf("no payload may follow height %d here", b.Tip.PayloadHeight))
	}
	c, err := m.open(p, payload)
	if err == nil {
		err = m.checkProposal(b, p, header, c.block, payload.Charges)
	}
	if err != nil {
		return chain.Rejected(err)
	}
	accepted, err := m.cfg.Executor.Process(p, c.block.Block)
	if err == nil && !accepted {
		return chain.Rejected(errors.New("the application's ProcessProposal refused it"))
	}
	return err
}

// open returns the payload's block if it is valid after p. The caller holds mu.
func (m *Mode) open(p *chain.Progress, payload *chain.Payload) (*candidate, error) {
	for _, c := range m.opened {
		if c.after == p && bytes.Equal(c.payloadHash, payload.Hash) {
			return c, nil
		}
	}
	block, err := chain.BlockOf(payload)
	if err != nil {
		return nil, err
	}
	if err := p.State.ValidateBlock(block.Block); err != nil {
		return nil, err
	}
	c := &candidate{after: p, payloadHash: payload.Hash, block: block}
	m.opened = append(slices.Delete(m.opened, 0, max(0, len(m.opened)+1-keptOpen)), c)
	return c, nil
}

// checkProposal holds the checks that only a voter makes.
func (m *Mode) checkProposal(b *chain.Branch, p *chain.Progress, header *pb.Header, block *chain.Block, list []*pb.Charge) error {
	lock, first := m.cfg.Key.Lock(), block.Height == p.Origin+1
	switch {
	case lock.Bars(block.Height, block.ID):
		return fmt.Errorf("this validator has precommitted block %X at that height", lock.ID.Hash)
	case block.Parts.ByteSize() > chain.MaxBlockBytes(p.State):
		return fmt.Errorf("the block has %d bytes, above the limit of %d", block.Parts.ByteSize(), chain.MaxBlockBytes(p.State))
	case !first && !bytes.Equal(block.ProposerAddress, header.Proposer):
		// The first block may be one that a leader under CometBFT made.
		return fmt.Errorf("the block names %X as its proposer", block.ProposerAddress)
	case block.Height == p.Origin+2 && block.LastCommit.Round != origin.Round:
		return errors.New("the block's last commit does not mark the origin")
	}
	if err := m.cfg.Charges.Check(b, p, list); err != nil {
		return err
	}
	all := block.Evidence.Evidence
	own := len(all) - len(list)
	same := func(a, b types.Evidence) bool { return bytes.Equal(a.Hash(), b.Hash()) }
	if own < 0 || !slices.EqualFunc(all[own:], charges.Mirrors(list), same) {
		return errors.New("the block's evidence does not match its charges")
	}
	return m.cfg.CometEvidence.CheckEvidence(all[:own])
}
