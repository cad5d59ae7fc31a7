package consensus

import (
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Lock says that this member has voted for a child of a payload's block. Once members with over 2/3 of
// the stake at that block's height hold a lock of one Round, no other block can take its ABCI height.
// So a CometBFT precommit may go beside the vote, and the collector has the commit at once.
type Lock struct {
	Header *pb.Header
	// Round is the same on every node, and rises whenever another block is locked for the ABCI height.
	Round uint32
	// Collector is the address that the vote went to.
	Collector []byte
}

// MaxLockRound bounds [Lock.Round]. The rounds above it are free for blocks that are final.
const MaxLockRound = 1 << 28

// closingRounds is what a closing block spends. Nodes may know different certificates for it, so
// its own round cannot count. No lock is reported for a certificate of this round or a later one.
const closingRounds = 64

// reportLock follows a vote for a child of the tip. A commit needs only 2/3 of the stake, which
// shares no honest member with a certificate if seats are counted or honesty changes.
func (m *Machine) reportLock(child *block, collector int) {
	tip, c := m.blocks.tip.Header, child.Header.ParentCertificate
	if c == nil || len(tip.PayloadHash) == 0 || m.epoch.rules.BySeats || m.epoch.chain.FaultModel == Changing {
		return
	}
	if round := uint64(tip.SpentRounds) + uint64(c.Round); c.Round < closingRounds && round < MaxLockRound {
		m.out.Locks = append(m.out.Locks, Lock{tip, uint32(round), m.epoch.Committee()[collector].Address})
	}
}

// nextSpentRounds counts the rounds in which a payload could have been certified and then
// displaced by a carrier or a closing block. The carrier straight after a payload has displaced none.
func (e *Epoch) nextSpentRounds(l lineage) uint32 {
	switch {
	case e.Version() == Version || len(l.parent.PayloadHash) > 0:
		return 0
	case l.certificate == nil && e.Number() > 1:
		return min(l.parent.SpentRounds+closingRounds, MaxLockRound)
	case l.certificate == nil || len(l.grandparent.PayloadHash) > 0:
		return l.parent.SpentRounds
	default:
		return uint32(min(uint64(l.parent.SpentRounds)+uint64(l.certificate.Round)+1, MaxLockRound))
	}
}
