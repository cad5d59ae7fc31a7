package sim

import (
	"errors"
	"fmt"
	"slices"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// ErrTooLight means that a block became final on the votes of too little stake.
var ErrTooLight = errors.New("a certificate lacks a quorum")

// ledger follows the powers along the final chain, by arithmetic of its own.
type ledger struct {
	// epoch is the one in force, and own and next hold the powers at the next final block and its child.
	epoch     *consensus.Epoch
	own, next []int64
	// past holds those of the heights that are final, from 1.
	past []weighing
	// combined holds the seats whose shares made each threshold signature.
	combined map[string][]int
}

type weighing struct {
	members []*pb.Member
	powers  []int64
}

// at returns the committee and powers at the height of a block whose parent is final.
func (l *ledger) at(h *pb.Header) ([]*pb.Member, []int64) {
	if h.Height > uint64(len(l.past)) {
		return l.epoch.Committee(), l.own
	}
	return l.past[h.Height-1].members, l.past[h.Height-1].powers
}

func (l *ledger) open(epoch *consensus.Epoch) {
	l.epoch, l.own = epoch, nil
	for _, member := range epoch.Committee() {
		l.own = append(l.own, member.Power)
	}
	if epoch.Rules().BySeats {
		l.own = slices.Repeat([]int64{1}, len(l.own))
	}
	l.next = l.own
}

// weigh checks a node's proof of a block that is final for the first time, and moves on.
func (l *ledger) weigh(w *World, f consensus.Final) error {
	if err := l.epoch.VerifyProof(f.Proof); err != nil {
		return fmt.Errorf("the proof of block %d does not verify: %w", f.Block.Header.Height, err)
	}
	signers, known := l.signers(f.Proof.Certificate)
	for _, powers := range [][]int64{l.own, l.next} {
		var held, total int64
		for seat, power := range powers {
			if total += power; slices.Contains(signers, seat) {
				held += power
			}
		}
		if known && held*w.divisor() <= total*(w.divisor()-1) {
			return fmt.Errorf("%w at height %d: seats %v of %v", ErrTooLight, f.Proof.Child.Height, signers, powers)
		}
	}
	l.past = append(l.past, weighing{l.epoch.Committee(), l.own})
	l.own, l.next = l.next, withChanges(l.next, f.Block.Header.PowerChanges)
	if l.epoch = f.Epoch; consensus.Closes(f.Block.Header) {
		l.open(f.Epoch)
	}
	return nil
}

// signers cannot tell who made a real threshold signature.
func (l *ledger) signers(c *pb.Certificate) (seats []int, known bool) {
	if len(c.ThresholdSignature) > 0 {
		seats, known = l.combined[string(c.ThresholdSignature)]
		return seats, known
	}
	for _, entry := range c.Listed {
		seats = append(seats, int(entry.Seat))
	}
	return seats, true
}
