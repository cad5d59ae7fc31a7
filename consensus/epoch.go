package consensus

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Epoch is one committee with its keys. It never changes, so goroutines may share it.
type Epoch struct {
	chain  Chain
	rules  pb.Rules
	record *pb.EpochRecord
	id     []byte
	keys   []Verifier
	// opening holds the voting powers that the epoch begins with, and weights the chances in a draw.
	opening stake
	weights []uint64
	shares  *crypto.Allotment
	group   Verifier
}

// Origin returns the record of a chain's first epoch, in version 1. Its opening block
// stands for the ABCI block after which LinSBFT starts; seed must be unique to that start.
func Origin(committee []*pb.Member, abciHeight, unixNano int64, seed []byte) *pb.EpochRecord {
	return &pb.EpochRecord{Opening: &pb.FinalityProof{Header: &pb.Header{
		Version: Version, Time: unixNano, Seed: seed, PayloadHeight: abciHeight, NextCommittee: committee,
	}}}
}

// OriginUnder is [Origin] for a chain that begins under the given rules, or in version 1 if they are nil.
func OriginUnder(rules *pb.Rules, committee []*pb.Member, abciHeight, unixNano int64, seed []byte) *pb.EpochRecord {
	record := Origin(committee, abciHeight, unixNano, seed)
	if rules != nil {
		record.Opening.Header.Version, record.Opening.Header.NextRules = rules.Version, rules
	}
	return record
}

// rulesAfter returns the rules that an opening block gives its epoch.
func rulesAfter(chain Chain, opening *pb.Header) (pb.Rules, error) {
	switch rules := opening.NextRules; {
	case rules == nil && opening.Version <= Version:
		return pb.Rules{Version: Version, BySeats: true, EvenLeaders: !chain.ByStake}, nil
	case rules.GetVersion() != LatestVersion:
		return pb.Rules{}, fmt.Errorf("the next epoch's rules have version %d; this build writes %d", rules.GetVersion(), LatestVersion)
	default:
		return *rules, nil
	}
}

// NewEpoch opens a record that the caller trusts.
func NewEpoch(chain Chain, record *pb.EpochRecord) (*Epoch, error) {
	opening := record.GetOpening().GetHeader()
	committee := opening.GetNextCommittee()
	if len(committee) == 0 || len(committee) > MaxCommittee {
		return nil, fmt.Errorf("a committee has 1 to %d seats, not %d", MaxCommittee, len(committee))
	}
	rules, err := rulesAfter(chain, opening)
	if err != nil {
		return nil, err
	}
	e := &Epoch{chain: chain, rules: rules, record: record, id: HashHeader(opening)}
	for seat, member := range committee {
		key, err := chain.Scheme.MemberKey(member.KeyType, member.Key)
		if err != nil {
			return nil, fmt.Errorf("key of seat %d: %w", seat, err)
		}
		e.keys = append(e.keys, key)
	}
	if err := e.weighCommittee(); err != nil {
		return nil, err
	}
	if record.Key == nil {
		return e, nil
	}
	return e.withKey(record.Key)
}

func (e *Epoch) weighCommittee() error {
	var each []int64
	for _, member := range e.Committee() {
		weight := uint64(member.Power)
		if e.rules.EvenLeaders {
			weight = 1
		}
		each, e.weights = append(each, member.Power), append(e.weights, weight)
	}
	divisor := e.chain.FaultModel.divisor()
	powers, err := quorum.NewPowers(each, divisor)
	if err == nil && e.rules.BySeats {
		powers, err = quorum.NewPowers(slices.Repeat([]int64{1}, len(each)), divisor)
	}
	if err != nil {
		return err
	}
	if e.shares, err = crypto.Allot(powers.Each(), divisor); err != nil {
		return err
	}
	e.opening = stake{powers, e.shares.Holds(powers.Each())}
	return nil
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

// Version returns the protocol version of the epoch's blocks.
func (e *Epoch) Version() uint32 { return e.rules.Version }

// Rules returns how the epoch counts, draws and certifies. Version 1 counts seats.
func (e *Epoch) Rules() pb.Rules { return e.rules }

// Shares returns how the epoch's DKG deals its shares.
func (e *Epoch) Shares() *crypto.Allotment { return e.shares }

// OpeningQuorum counts by the voting powers that the epoch began with.
func (e *Epoch) OpeningQuorum() Quorum { return Quorum{quorum.Fixed(e.opening.Powers)} }

// Faults returns f in seats. It bounds the faulty members only where all have equal votes.
func (e *Epoch) Faults() int { return e.chain.FaultModel.Faults(len(e.keys)) }

// Quorum returns n-f in seats. [Status.Quorum] says which members are enough.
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
