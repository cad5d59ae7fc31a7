package consensus

import (
	"math/bits"
	"time"
)

// Version is the format of block headers, and of everything signed about them.
const Version = 1

// MaxCommittee is the most seats that a committee may have.
const MaxCommittee = 1024

// MaxAttachmentBytes bounds a proposal's attachment. Larger payloads are fetched by hash.
const MaxAttachmentBytes = 1 << 20

// FaultModel says how many members of a committee may be faulty.
type FaultModel string

const (
	// Changing lets honesty change from block to block, and needs n ≥ 4f+1.
	Changing FaultModel = "changing"
	// Static fixes the faulty members for an epoch, and needs n ≥ 3f+1.
	Static FaultModel = "static"
)

// Faults returns f for a committee of n.
func (m FaultModel) Faults(n int) int {
	if m == Changing {
		return (n - 1) / 4
	}
	return (n - 1) / 3
}

// Chain holds what all nodes of a chain must agree on.
type Chain struct {
	ID         string
	FaultModel FaultModel
	// ByStake draws collectors in proportion to their power instead of evenly.
	ByStake bool
	Scheme  Scheme
}

// Timing holds a node's own time settings. Nodes need not agree on them.
type Timing struct {
	// Timeout is the first round's time-out, the paper's 2Δ.
	Timeout time.Duration
	// Pace is the least time between payloads.
	Pace time.Duration
	// ClockTolerance is how far a new block's time may lie from the local clock.
	ClockTolerance time.Duration
}

// maxBackoff stops the doubling of time-outs at 64 times the first.
const maxBackoff = 6

// silentRounds is how many rounds a height may take before State messages
// start. It grows with log n, so that a run of bad collectors long enough to
// cause n² messages has a chance below 1/n.
func silentRounds(n int) uint32 {
	return uint32(max(2, bits.Len(uint(n-1))-2))
}

// stateInterval grows with n, which keeps each node's sending rate level.
func (t Timing) stateInterval(n int) time.Duration {
	return t.Timeout / 3 * time.Duration(max(1, n/16))
}

// roundsTake returns how long the first rounds of a height last if all time out.
func (t Timing) roundsTake(rounds uint32) time.Duration {
	return t.Timeout * time.Duration(1<<min(rounds, maxBackoff)-1)
}
