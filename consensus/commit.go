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

// reportLock follows a vote for a child of the tip. A commit needs only 2/3 of the stake, which
// shares no honest member with a certificate if seats are counted or honesty changes.
func (m *Machine) reportLock(child *block, collector int) {
	tip, c := m.blocks.tip.Header, child.Header.ParentCertificate
	if c == nil || len(tip.PayloadHash) == 0 || m.epoch.rules.BySeats || m.epoch.chain.FaultModel == Changing {
		return
	}
	if round := uint64(tip.SpentRounds) + uint64(c.Round); c.Round < roundsPerHeight && round < MaxLockRound {
		m.out.Locks = append(m.out.Locks, Lock{tip, uint32(round), m.epoch.Committee()[collector].Address})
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
