package consensus

import (
	"math/bits"
	"time"
)

// The protocol's versions, which block headers carry. An epoch has one throughout.
const (
	// Version is the first, in which each seat has one vote.
	Version = 1
	// LatestVersion counts stake.
	LatestVersion = 2
)

// MaxCommittee is the most seats that a committee may have.
const MaxCommittee = 1024

// MaxAttachmentBytes bounds a proposal's attachment. Larger payloads are fetched by hash.
const MaxAttachmentBytes = 1 << 20

// FaultModel says how much of a committee's voting power may be faulty.
type FaultModel string

const (
	// Changing lets honesty change from block to block, and tolerates under a quarter.
	Changing FaultModel = "changing"
	// Static fixes the faulty members for an epoch, and tolerates under a third.
	Static FaultModel = "static"
)

// Faults returns f for a committee of n equal members.
func (m FaultModel) Faults(n int) int { return (n - 1) / m.divisor() }

func (m FaultModel) divisor() int {
	if m == Changing {
		return 4
	}
	return 3
}

// Chain holds what all nodes of a chain must agree on.
type Chain struct {
	ID         string
	FaultModel FaultModel
	// ByStake draws collectors in proportion to their power instead of evenly,
	// in epochs of version 1. Later ones carry their own rules.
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

// maxDoublings stops time-outs at 64 times the first.
const maxDoublings = 6

// after returns the time-out once some rounds have failed. One failure more
// likely shows a faulty member than a slow network, so doubling starts with the second.
func (t Timing) after(failed uint32) time.Duration {
	return t.Timeout << min(max(failed, 1)-1, maxDoublings)
}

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
	if rounds == 0 {
		return 0
	}
	return t.after(rounds)
}
