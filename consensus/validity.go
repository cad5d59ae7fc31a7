package consensus

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// maxBlockBytes bounds a block without its payload.
const maxBlockBytes = 3 << 20

// checkBlockForm checks what needs no knowledge of the chain.
func checkBlockForm(b *pb.Block) error {
	h := b.GetHeader()
	switch {
	case h == nil:
		return errors.New("the block has no header")
	case h.Version < Version || h.Version > LatestVersion:
		return fmt.Errorf("the block has format version %d; this build reads %d to %d", h.Version, Version, LatestVersion)
	case max(len(h.PassedOver), len(h.NextCommittee), len(h.PowerChanges), len(h.ParentCertificate.GetListed()),
		len(b.Body.GetContributions()), len(b.Body.GetReturns())) > MaxCommittee:
		return fmt.Errorf("the block has a list of over %d entries", MaxCommittee)
	case h.Height == 0 || len(h.ParentHash) != hashBytes || len(h.Seed) != hashBytes:
		return errors.New("the block lacks a height, a parent or a seed")
	case len(h.PayloadHash) != 0 && len(h.PayloadHash) != hashBytes:
		return fmt.Errorf("the payload hash has %d bytes", len(h.PayloadHash))
	case h.ParentCertificate != nil && !certifies(h.ParentCertificate, h.Height-1, h.ParentHash):
		return errors.New("the block's certificate is not for its parent")
	case b.Size() > maxBlockBytes:
		return fmt.Errorf("the block has %d bytes, above the limit of %d", b.Size(), maxBlockBytes)
	case !bytes.Equal(h.BodyHash, hashBody(b.Body)):
		return errors.New("the block's body does not match its header")
	}
	return nil
}

// checkBlock checks everything about a child of the tip that is not the host's to judge.
func (m *Machine) checkBlock(b *block, proposedIn uint32) error {
	h, parent := b.Header, m.blocks.tip.Header
	l := lineage{m.blocks.final.Header, parent, h.ParentCertificate}
	payloadHeight := parent.PayloadHeight
	if len(h.PayloadHash) > 0 {
		payloadHeight++
	}
	switch {
	case h.Version != m.epoch.Version():
		return fmt.Errorf("the block has format version %d, but its epoch has %d", h.Version, m.epoch.Version())
	case h.Round > proposedIn || m.epoch.Seat(h.Proposer) != m.leader(l, h.Round):
		return fmt.Errorf("%X did not lead round %d", h.Proposer, h.Round)
	case h.Time <= parent.Time:
		return errors.New("the block's time does not rise")
	case !bytes.Equal(h.Seed, l.nextSeed()):
		return errors.New("the seed does not follow from the parent")
	case h.PayloadHeight != payloadHeight:
		return fmt.Errorf("the payload height is %d, not %d", h.PayloadHeight, payloadHeight)
	case h.SpentRounds != m.epoch.nextSpentRounds(l):
		return errors.New("the spent rounds do not follow from the parent")
	case !bytes.Equal(h.GroupKey, m.keyToAnnounce()):
		return errors.New("the group key is not the DKG's outcome")
	}
	return errors.Join(m.checkPowers(h), m.checkPassedOver(b, l), m.checkClosing(b), m.checkContributions(b.Body.GetContributions()))
}

func (m *Machine) checkPassedOver(b *block, l lineage) error {
	returns := b.Body.GetReturns()
	passed := m.epoch.passedOver(l.parent)
	for _, r := range returns {
		i := slices.IndexFunc(passed, func(p *pb.PassedOver) bool { return p.Seat == r.Seat })
		if i < 0 {
			return fmt.Errorf("seat %d returns out of order, twice, or without being passed over", r.Seat)
		}
		if b.Header.Time < passed[i].Earliest {
			return fmt.Errorf("seat %d returns too early", r.Seat)
		}
		passed = passed[i+1:]
		c := l.certificate
		if err := m.epoch.checkSignature(r.Seat, m.epoch.VoteBytes(c.Height, c.Round, c.BlockHash), r.Signature); err != nil {
			return fmt.Errorf("returning member: %w", err)
		}
	}
	want := m.epoch.nextPassedOver(l, b.Header.Round, b.Header.Time, returns)
	if !slices.EqualFunc(b.Header.PassedOver, want, func(a, b *pb.PassedOver) bool { return *a == *b }) {
		return errors.New("the passed-over members do not follow from the parent")
	}
	return nil
}

// checkClosing checks the two blocks that end an epoch: the closing one, and the
// child that only serves to make it final.
func (m *Machine) checkClosing(b *block) error {
	h := b.Header
	if !Closes(h) && h.NextRules != nil {
		return errors.New("the block names rules but no committee")
	}
	if m.closing() {
		if Closes(h) || len(h.PayloadHash) > 0 || h.Execution != nil || b.Body.Size() > 0 {
			return errors.New("a child of the closing block must be empty")
		}
		return nil
	}
	if Closes(h) && len(h.PayloadHash) > 0 {
		return errors.New("the closing block has a payload")
	}
	if _, err := rulesAfter(m.cfg.Chain, h); Closes(h) && err != nil {
		return err
	}
	for _, member := range h.NextCommittee {
		if !bytes.Equal(member.EncryptionKey, m.encryptionKey(member.Address)) {
			return fmt.Errorf("the encryption key of %X is not the one it published", member.Address)
		}
		if !SameVotingKey(member.VotingKey, m.epoch.nextVotingKey(member, h)) {
			return fmt.Errorf("the voting key of %X is neither a new one nor the one that the chain holds", member.Address)
		}
	}
	return nil
}
