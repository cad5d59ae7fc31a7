package abci

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cometbft/cometbft/types"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// compatible orders whole CometBFT blocks, one at a time, in CometBFT's call order.
type compatible struct{ *Driver }

func (compatible) mayAttach(b *Branch, p *Progress) bool {
	return p.Height == b.Tip.PayloadHeight && b.Final.PayloadHeight == p.Height
}

func (m compatible) build(ctx context.Context, b *Branch, p *Progress) (*Payload, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if ctx.Err() != nil || m.Progress() != p {
		return nil, nil
	}
	height := p.Height + 1
	if lock := m.commits.lock; lock.Height == height {
		if lock.Block == nil {
			return nil, nil
		}
		return PayloadOf(lock.Block, true)
	}
	lastCommit := m.commits.lastCommit(p)
	if lastCommit == nil {
		return nil, nil
	}
	charges := m.evidence.charge(b, p)
	m.evidence.offer = mirrors(charges)
	// Cancelling a call would leave the application in the middle of it.
	block, err := m.exec.CreateProposalBlock(context.WithoutCancel(ctx), height, p.State, lastCommit, m.address)
	if err != nil {
		return nil, err
	}
	frame, err := frameOf(block)
	if err != nil {
		return nil, err
	}
	return NewPayload(&pb.Payload{Txs: block.Txs.ToSliceOfBytes(), Frame: frame, Charges: charges}, nil)
}

func (m compatible) judge(ctx context.Context, b *Branch, header *pb.Header, payload *Payload) error {
	if _, err := m.await(ctx, b.Final.PayloadHeight); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.Progress()
	if !m.mayAttach(b, p) || m.epochOver(b, p) {
		return rejected(fmt.Errorf("no payload may follow height %d here", b.Tip.PayloadHeight))
	}
	block, err := m.checkedBlock(p, payload)
	if err == nil {
		err = m.checkProposal(b, p, header, block, payload.Charges)
	}
	if err != nil {
		return rejected(err)
	}
	accepted, err := m.exec.ProcessProposal(block.Block, p.State)
	if err == nil && !accepted {
		return rejected(errors.New("the application's ProcessProposal refused it"))
	}
	return err
}

// checkedBlock returns the payload's block if it is valid after p. The caller holds mu.
func (compatible) checkedBlock(p *Progress, payload *Payload) (*fullBlock, error) {
	if c := payload.checked; c != nil && c.Height == p.Height+1 {
		return c, nil
	}
	block, err := payload.block()
	if err != nil {
		return nil, err
	}
	if err := p.State.ValidateBlock(block.Block); err != nil {
		return nil, err
	}
	payload.checked = block
	return block, nil
}

// checkProposal holds the checks that only a voter makes.
func (m compatible) checkProposal(b *Branch, p *Progress, header *pb.Header, block *fullBlock, charges []*pb.Charge) error {
	lock, first := m.commits.lock, block.Height == p.Origin+1
	switch {
	case lock.Height == block.Height && !lock.ID.Equals(block.id):
		return fmt.Errorf("this validator has precommitted block %X at that height", lock.ID.Hash)
	case block.parts.ByteSize() > maxBlockBytes(p.State):
		return fmt.Errorf("the block has %d bytes, above the limit of %d", block.parts.ByteSize(), maxBlockBytes(p.State))
	case !first && !bytes.Equal(block.ProposerAddress, header.Proposer):
		// The first block may be one that a leader under CometBFT made.
		return fmt.Errorf("the block names %X as its proposer", block.ProposerAddress)
	case block.Height == p.Origin+2 && block.LastCommit.Round != originRound:
		return errors.New("the block's last commit does not mark the origin")
	}
	if err := m.evidence.check(b, p, charges); err != nil {
		return err
	}
	all := block.Evidence.Evidence
	own := len(all) - len(charges)
	same := func(a, b types.Evidence) bool { return bytes.Equal(a.Hash(), b.Hash()) }
	if own < 0 || !slices.EqualFunc(all[own:], mirrors(charges), same) {
		return errors.New("the block's evidence does not match its charges")
	}
	return m.cfg.CometEvidence.CheckEvidence(all[:own])
}

func (m compatible) execute(ctx context.Context, f FinalBlock) error {
	p := m.Progress()
	m.mu.Lock()
	block, err := m.checkedBlock(p, f.Payload)
	m.mu.Unlock()
	if err != nil {
		return fmt.Errorf("the network finalized a block that does not fit this node's state: %w", err)
	}
	commit, err := m.commits.obtain(ctx, p, f, block)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.commitBlock(block, commit, p.Origin)
}
