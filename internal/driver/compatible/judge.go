package compatible

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/limits"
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
	if !m.cfg.Bounds.CaughtUp(b, p) {
		return chain.Rejected(fmt.Errorf("no payload may follow height %d here", b.Tip.PayloadHeight))
	}
	c, err := m.open(p, payload)
	if err == nil {
		err = m.checkProposal(b, p, header, c.block, payload)
	}
	if err != nil {
		return chain.Rejected(err)
	}
	return m.process(p, c.block, true)
}

// judgeCertified decides whether to precommit a block. Others certified it, perhaps without this
// validator's vote or against its judgement, so it passes all that a proposal must. The application
// is asked if it has not answered on this block since the start, or if anew is set.
func (m *Mode) judgeCertified(
	p *chain.Progress, epoch *consensus.Epoch, ledger chain.Ledger, header *pb.Header, payload *chain.Payload, block *chain.Block, anew bool,
) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	parent := &pb.Header{Height: header.Height - 1, PayloadHeight: p.Height}
	b := &chain.Branch{Status: consensus.Status{Epoch: epoch, Final: parent, Tip: parent}, Complete: true, Ledger: ledger}
	if err := m.checkProposal(b, p, header, block, payload); err != nil {
		return chain.Rejected(err)
	}
	return m.process(p, block, anew)
}

// process returns the application's verdict. The caller holds mu.
func (m *Mode) process(p *chain.Progress, block *chain.Block, anew bool) (err error) {
	accepted, asked := m.verdicts[string(block.ID.Hash)]
	if anew || !asked {
		if accepted, err = m.cfg.Executor.Process(p, block.Block); err != nil {
			return err
		}
		m.verdicts[string(block.ID.Hash)] = accepted
	}
	if !accepted {
		return chain.Rejected(errors.New("the application's ProcessProposal refused it"))
	}
	return nil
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
	if err := m.cfg.Verified.ValidateBlock(p.State, block.Block); err != nil {
		return nil, err
	}
	c := &candidate{after: p, payloadHash: payload.Hash, block: block}
	m.opened = append(slices.Delete(m.opened, 0, max(0, len(m.opened)+1-keptOpen)), c)
	return c, nil
}

// checkProposal holds the checks that come before a vote or a precommit. A block with a commit needs none.
func (m *Mode) checkProposal(b *chain.Branch, p *chain.Progress, header *pb.Header, block *chain.Block, payload *chain.Payload) error {
	lock, first := m.cfg.Key.Lock(), block.Height == p.Origin+1
	switch {
	case m.cfg.Bounds.EpochOver(b, p):
		return fmt.Errorf("no payload may follow height %d here", p.Height)
	case !slices.EqualFunc(header.PowerChanges, m.cfg.Bounds.PowerChanges(b.Epoch, p), func(a, b *pb.PowerChange) bool { return *a == *b }):
		return fmt.Errorf("the block does not declare the powers of height %d", block.Height+1)
	case !block.Time.Before(time.Now().Add(m.cfg.TimeTolerance)):
		return fmt.Errorf("the block is dated %v, over block_time_tolerance (%v) ahead of this clock", block.Time, m.cfg.TimeTolerance)
	case lock.Bars(block.Height, block.ID):
		return fmt.Errorf("this validator has precommitted block %X at that height", lock.ID.Hash)
	case block.Parts.ByteSize() > chain.MaxBlockBytes(p.State):
		return fmt.Errorf("the block has %d bytes, above the limit of %d", block.Parts.ByteSize(), chain.MaxBlockBytes(p.State))
	case !first && !bytes.Equal(block.ProposerAddress, header.Proposer):
		// The first block may be one that a leader under CometBFT made.
		return fmt.Errorf("the block names %X as its proposer", block.ProposerAddress)
	case !first && !chain.HasNewTime(p.State, block.Block) && (b.Epoch.Version() > consensus.Version || !chain.HasEitherTime(p.State, block.Block)):
		return errors.New("the block has nil precommits, or a time that not every release of CometBFT accepts")
	case block.Height == p.Origin+2 && block.LastCommit.Round != origin.RoundOf(p.OriginVersion):
		return errors.New("the block's last commit does not mark the origin")
	}
	if err := m.cfg.Charges.Check(b, p, payload.Charges); err != nil {
		return err
	}
	if err := limits.CheckPayload(payload.Payload); err != nil {
		return err
	}
	return m.checkEvidence(block.Evidence.Evidence, payload.Charges, first || b.Epoch.Version() == consensus.Version)
}
