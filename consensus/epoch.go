package consensus

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Epoch is one committee with its keys. It never changes, so goroutines may share it.
type Epoch struct {
	chain   Chain
	record  *pb.EpochRecord
	id      []byte
	keys    []Verifier
	weights []uint64
	group   Verifier
}

// Origin returns the record of a chain's first epoch. Its opening block stands
// for the ABCI block after which LinSBFT starts; seed must be unique to that start.
func Origin(committee []*pb.Member, abciHeight, unixNano int64, seed []byte) *pb.EpochRecord {
	return &pb.EpochRecord{Opening: &pb.FinalityProof{Header: &pb.Header{
		Version: Version, Time: unixNano, Seed: seed, PayloadHeight: abciHeight, NextCommittee: committee,
	}}}
}

// NewEpoch opens a record that the caller trusts.
func NewEpoch(chain Chain, record *pb.EpochRecord) (*Epoch, error) {
	opening := record.GetOpening().GetHeader()
	committee := opening.GetNextCommittee()
	if len(committee) == 0 || len(committee) > MaxCommittee {
		return nil, fmt.Errorf("a committee has 1 to %d seats, not %d", MaxCommittee, len(committee))
	}
	e := &Epoch{chain: chain, record: record, id: HashHeader(opening)}
	var total int64
	for seat, member := range committee {
		key, err := chain.Scheme.MemberKey(member.KeyType, member.Key)
		if err != nil {
			return nil, fmt.Errorf("key of seat %d: %w", seat, err)
		}
		if member.Power <= 0 || member.Power > math.MaxInt64-total {
			return nil, fmt.Errorf("seat %d has the impossible power %d", seat, member.Power)
		}
		total += member.Power
		weight := uint64(1)
		if chain.ByStake {
			weight = uint64(member.Power)
		}
		e.keys, e.weights = append(e.keys, key), append(e.weights, weight)
	}
	if record.Key == nil {
		return e, nil
	}
	return e.withKey(record.Key)
}

func (e *Epoch) withKey(announcement *pb.FinalityProof) (*Epoch, error) {
	group, err := e.chain.Scheme.GroupKey(announcement.GetHeader().GetGroupKey())
	if err != nil {
		return nil, fmt.Errorf("group key of epoch %d: %w", e.Number(), err)
	}
	keyed := *e
	keyed.record = &pb.EpochRecord{Opening: e.record.Opening, Key: announcement}
	keyed.group = group
	return &keyed, nil
}

// Follow checks a proof and returns the epoch that holds after its block: the
// next one, this one with its group key, or this one unchanged.
func (e *Epoch) Follow(proof *pb.FinalityProof) (*Epoch, error) {
	if err := e.VerifyProof(proof); err != nil {
		return nil, err
	}
	return e.after(proof)
}

func (e *Epoch) after(proof *pb.FinalityProof) (*Epoch, error) {
	switch {
	case Closes(proof.Header):
		return NewEpoch(e.chain, &pb.EpochRecord{Opening: proof})
	case len(proof.Header.GroupKey) > 0 && e.group == nil:
		return e.withKey(proof)
	default:
		return e, nil
	}
}

// Closes reports whether a block is the last of its epoch.
func Closes(h *pb.Header) bool { return len(h.NextCommittee) > 0 }

// Record returns the proofs that the epoch rests on. Do not change it.
func (e *Epoch) Record() *pb.EpochRecord { return e.record }

// Opening returns the block that named the committee: the last before the epoch.
func (e *Epoch) Opening() *pb.Header { return e.record.Opening.Header }

// Number counts epochs from 1.
func (e *Epoch) Number() uint64 { return e.Opening().Epoch + 1 }

// StartHeight returns the ABCI height of the epoch's first payload.
func (e *Epoch) StartHeight() int64 { return e.Opening().PayloadHeight + 1 }

// Committee returns the members by seat.
func (e *Epoch) Committee() []*pb.Member { return e.Opening().NextCommittee }

// Faults returns f.
func (e *Epoch) Faults() int { return e.chain.FaultModel.Faults(len(e.keys)) }

// Quorum returns n-f.
func (e *Epoch) Quorum() int { return len(e.keys) - e.Faults() }

// GroupKey returns the threshold key, or nil before it is announced.
func (e *Epoch) GroupKey() []byte { return e.record.GetKey().GetHeader().GetGroupKey() }

// Seat returns a validator's seat, or -1.
func (e *Epoch) Seat(address []byte) int {
	return slices.IndexFunc(e.Committee(), func(m *pb.Member) bool { return bytes.Equal(m.Address, address) })
}

// thresholdAt reports whether the group key signs at a height. It starts two
// heights after its announcement, so that a listed certificate proves that final.
func (e *Epoch) thresholdAt(height uint64) bool {
	return e.group != nil && height >= e.record.Key.Header.Height+2
}

// VerifyCertificate checks a certificate of either form.
func (e *Epoch) VerifyCertificate(c *pb.Certificate) error {
	switch {
	case c == nil:
		return errors.New("the certificate is missing")
	case c.Epoch != e.Number():
		return fmt.Errorf("the certificate is of epoch %d, not %d", c.Epoch, e.Number())
	case len(c.BlockHash) != hashBytes:
		return fmt.Errorf("the certificate's block hash has %d bytes", len(c.BlockHash))
	}
	msg := e.VoteBytes(c.Height, c.Round, c.BlockHash)
	switch {
	case len(c.ThresholdSignature) == 0:
		return e.verifyListed(msg, c.Listed)
	case len(c.Listed) > 0:
		return errors.New("the certificate has both forms")
	case !e.thresholdAt(c.Height):
		return fmt.Errorf("epoch %d has no group key at height %d", c.Epoch, c.Height)
	case !e.group.VerifySignature(msg, c.ThresholdSignature):
		return fmt.Errorf("bad threshold signature for height %d, round %d", c.Height, c.Round)
	}
	return nil
}

func (e *Epoch) verifyListed(msg []byte, listed []*pb.SeatSignature) error {
	if len(listed) != e.Quorum() {
		return fmt.Errorf("the certificate lists %d signatures, not %d", len(listed), e.Quorum())
	}
	for i, entry := range listed {
		if i > 0 && entry.Seat <= listed[i-1].Seat {
			return fmt.Errorf("the certificate lists seat %d out of order or twice", entry.Seat)
		}
		if err := e.checkSignature(entry.Seat, msg, entry.Signature); err != nil {
			return err
		}
	}
	return nil
}

// VerifyProof checks that a block of this epoch is final, with one certificate check.
func (e *Epoch) VerifyProof(p *pb.FinalityProof) error {
	header, child := p.GetHeader(), p.GetChild()
	switch {
	case header == nil || child == nil:
		return errors.New("the proof lacks a header")
	case header.Version != Version:
		return fmt.Errorf("the header has format version %d; this build reads %d", header.Version, Version)
	case header.Epoch != e.Number() || child.Epoch != e.Number():
		return fmt.Errorf("the proof is of epoch %d, not %d", header.Epoch, e.Number())
	case child.Height != header.Height+1 || !bytes.Equal(child.ParentHash, HashHeader(header)):
		return errors.New("the proof's second block is not a child of its first")
	case !certifies(p.Certificate, child.Height, HashHeader(child)):
		return errors.New("the proof's certificate is for another block")
	}
	return e.VerifyCertificate(p.Certificate)
}

func certifies(c *pb.Certificate, height uint64, hash []byte) bool {
	return c != nil && c.Height == height && bytes.Equal(c.BlockHash, hash)
}
