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

// roundsPerHeight is how many rounds of a height report locks. The step cannot follow the round
// of a carrier's certificate: rivals may embed different ones, and would then count differently.
const roundsPerHeight = 16

// ReportsLocks says whether the epoch has [Lock]s. A commit needs only 2/3 of the stake, which
// shares no honest member with a certificate if seats are counted or honesty changes.
func (e *Epoch) ReportsLocks() bool { return !e.rules.BySeats && e.chain.FaultModel != Changing }

// LockRound returns the [Lock.Round] that goes with a vote for child, if any does.
func (e *Epoch) LockRound(parent, child *pb.Header) (uint32, bool) {
	c := child.GetParentCertificate()
	if c == nil || len(parent.PayloadHash) == 0 || !e.ReportsLocks() {
		return 0, false
	}
	round := uint64(parent.SpentRounds) + uint64(c.Round)
	return uint32(round), c.Round < roundsPerHeight && round < MaxLockRound
}

// reportLock follows a vote for a child of the tip.
func (m *Machine) reportLock(child *block, collector int) {
	tip := m.blocks.tip.Header
	if round, locks := m.epoch.LockRound(tip, child.Header); locks {
		m.out.Locks = append(m.out.Locks, Lock{tip, round, m.epoch.Committee()[collector].Address})
	}
}

// nextSpentRounds sets rounds aside for each height at which a carrier or a closing block may
// have displaced a payload. The carrier straight after a payload has displaced none.
func (e *Epoch) nextSpentRounds(l lineage) uint32 {
	switch first := l.certificate == nil; {
	case e.Version() == Version || len(l.parent.PayloadHash) > 0:
		return 0
	case first && e.Number() == 1, !first && len(l.grandparent.PayloadHash) > 0:
		return l.parent.SpentRounds
	default:
		return min(l.parent.SpentRounds+roundsPerHeight, MaxLockRound)
	}
}
