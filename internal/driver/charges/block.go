package charges

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Voters who began from a snapshot refuse a fault from before it, and an offender can accuse itself at any
// height. So a leader offers a charge in its first few turns, and then ever more rarely.
const (
	eagerTurns = 4
	rarestTurn = 64
)

// OfferedIn reports whether a leader offers evidence in the nth of its proposals that could hold it.
func OfferedIn(turn uint64) bool {
	return turn <= eagerTurns || bits.OnesCount64(turn) == 1 || turn%rarestTurn == 0
}

// Ripe reports whether evidence waits that a new block could hold.
func (e *Pool) Ripe(b *chain.Branch, p *chain.Progress) bool {
	return len(e.pick(b, p, func(*accusation) bool { return true })) > 0
}

// Pick picks the evidence for a new block.
func (e *Pool) Pick(b *chain.Branch, p *chain.Progress) []*pb.Charge {
	return e.pick(b, p, func(a *accusation) bool { return OfferedIn(a.turns.Add(1)) })
}

func (e *Pool) pick(b *chain.Branch, p *chain.Progress, offer func(*accusation) bool) []*pb.Charge {
	var picked []*pb.Charge
	for _, a := range e.held() {
		if len(picked) == limits.MaxCharges {
			break
		}
		charge, err := e.owed(b.Ledger, p, a)
		if err == nil && e.fresh(b, picked, charge) == nil && fits(p.State, append(picked, charge)) && offer(a) {
			picked = append(picked, charge)
		}
	}
	return picked
}

// Check verifies the charges in a proposal.
func (e *Pool) Check(b *chain.Branch, p *chain.Progress, list []*pb.Charge) error {
	switch {
	case len(list) == 0:
		return nil
	case !b.Complete && p.Height < b.Tip.PayloadHeight:
		return errors.New("evidence cannot be checked without the payloads in flight")
	case len(list) > limits.MaxCharges:
		return fmt.Errorf("%d charges, above the limit of %d", len(list), limits.MaxCharges)
	}
	for i, charge := range list {
		if err := e.checkOne(b, p, list[:i], charge); err != nil {
			return fmt.Errorf("charge %d: %w", i, err)
		}
	}
	if !fits(p.State, list) {
		return errors.New("the evidence is above evidence.max_bytes")
	}
	return nil
}

func (e *Pool) checkOne(b *chain.Branch, p *chain.Progress, before []*pb.Charge, charge *pb.Charge) error {
	if charge.Evidence == nil {
		return errors.New("it has no evidence")
	}
	if err := limits.CheckEvidence(charge.Evidence); err != nil {
		return err
	}
	epoch, err := epochOf(b.Ledger, charge.Evidence)
	if err == nil {
		err = epoch.VerifyEvidence(charge.Evidence)
	}
	if err != nil {
		return err
	}
	want, err := e.chargeFor(b.Ledger, p, charge.Evidence)
	if err != nil {
		return err
	}
	if !bytes.Equal(charge.Fault, want.Fault) || !bytes.Equal(charge.Validator, want.Validator) ||
		charge.Power != want.Power || charge.TotalPower != want.TotalPower || charge.Height != want.Height || charge.Time != want.Time {
		return errors.New("it misstates the validator, its power or the time")
	}
	return e.fresh(b, before, charge)
}

// fresh checks that a fault is in no earlier block, and that the charges before it are against others.
// An application that updates a validator for each charge would otherwise name it twice, which is fatal.
func (e *Pool) fresh(b *chain.Branch, before []*pb.Charge, charge *pb.Charge) error {
	if slices.ContainsFunc(before, func(c *pb.Charge) bool { return bytes.Equal(c.Validator, charge.Validator) }) {
		return fmt.Errorf("the block charges %X twice", charge.Validator)
	}
	done, err := e.charged(charge)
	for _, payload := range b.InFlight {
		done = done || slices.ContainsFunc(payload.Charges, func(c *pb.Charge) bool { return bytes.Equal(c.Fault, charge.Fault) })
	}
	if done {
		return errCharged
	}
	return err
}

func fits(state sm.State, list []*pb.Charge) bool {
	return max(SizeOf(Mirrors(list)), int64((&pb.Payload{Charges: list}).Size())) <= state.ConsensusParams.Evidence.MaxBytes
}

// fitsAlone reports whether evidence fits an otherwise empty block, whatever its charge says.
func fitsAlone(state sm.State, ev *pb.Evidence) bool {
	// Beside its two signatures, a mirror holds four hashes, two addresses and some numbers.
	const mirrorOverhead = 384
	mirror := mirrorOverhead + len(ev.FirstSignature) + max(len(ev.FirstSignature), len(ev.SecondSignature))
	return int64(max(ev.Size()+limits.ChargeOverhead, mirror)) <= state.ConsensusParams.Evidence.MaxBytes
}

// SizeOf returns what evidence takes in a CometBFT block.
func SizeOf(list types.EvidenceList) int64 { return (&types.EvidenceData{Evidence: list}).ByteSize() }
