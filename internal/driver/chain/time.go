package chain

import (
	"cmp"
	"slices"
	"time"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
)

// A block's time is the median, by stake, of the times in its last commit. Releases of CometBFT differ:
//
//	                  nil precommits   at a tie      also accepts
//	v0.38.21, v0.39.4 count            the earlier
//	v0.38.27          do not count     the later     the earlier, with nil precommits
//	v0.40.1           do not count     the later     the earlier, without them
//
// So all accept the earlier time of a commit without nil precommits, and LinSBFT's commits have none.

// maxUnbackedLag is how far the earlier time may lie behind the later one, if faulty validators alone may have chosen it.
const maxUnbackedLag = time.Minute

// stamp is one precommit's time, with its validator's power.
type stamp struct {
	at    time.Time
	power int64
}

// stamps are in the order in which a median counts them.
type stamps []stamp

// stampsOf takes a commit that the set has signed.
func stampsOf(commit *types.Commit, set *types.ValidatorSet, withNil bool, order func(a, b time.Time) int) (list stamps) {
	for i, sig := range commit.Signatures[:min(commit.Size(), set.Size())] {
		if sig.BlockIDFlag == types.BlockIDFlagCommit || withNil && sig.BlockIDFlag == types.BlockIDFlagNil {
			list = append(list, stamp{sig.Timestamp, set.Validators[i].VotingPower})
		}
	}
	slices.SortStableFunc(list, func(a, b stamp) int { return order(a.at, b.at) })
	return list
}

// byUnixNano is the order of v0.38.21, which is wrong before 1678 and after 2262.
func byUnixNano(a, b time.Time) int { return cmp.Compare(a.UnixNano(), b.UnixNano()) }

// reaching returns the first time at which the power so far is at least that much, and that power.
func (s stamps) reaching(power int64) (at time.Time, held int64) {
	for _, next := range s {
		if held += next.power; held >= power {
			return next.at, held
		}
	}
	return time.Time{}, held
}

func (s stamps) half() (total int64) {
	for _, next := range s {
		total += next.power
	}
	return total / 2
}

func (s stamps) earlier() time.Time {
	at, _ := s.reaching(s.half())
	return at
}

func (s stamps) later() time.Time {
	at, _ := s.reaching(s.half() + 1)
	return at
}

// Orderable reports whether every release puts a precommit's time in the same order among others.
func Orderable(at time.Time) bool { return time.Unix(0, at.UnixNano()).Equal(at) }

// NextTime returns the time for the block after a state, which is to hold that commit.
func NextTime(state sm.State, lastCommit *types.Commit) time.Time {
	if state.LastBlockHeight == 0 {
		return state.LastBlockTime
	}
	list := stampsOf(lastCommit, state.LastValidators, false, time.Time.Compare)
	earlier, held := list.reaching(list.half())
	// Rounding lets under a third of the stake choose the earlier time, as one of three equal signers can.
	unbacked := 3*held < state.LastValidators.TotalVotingPower()
	if later := list.later(); !earlier.After(state.LastBlockTime) || unbacked && later.Sub(earlier) > maxUnbackedLag {
		return later
	}
	return earlier
}

// HasNewTime reports whether a valid block is dated as an honest leader would date it, from a commit without
// nil precommits. One leader could otherwise make a block that some release of CometBFT cannot sync.
func HasNewTime(state sm.State, block *types.Block) bool {
	isNil := func(sig types.CommitSig) bool { return sig.BlockIDFlag == types.BlockIDFlagNil }
	return !slices.ContainsFunc(block.LastCommit.Signatures, isNil) && block.Time.Equal(NextTime(state, block.LastCommit))
}

// HasEitherTime also allows the later time at a tie, which the builds of protocol version 1 chose.
func HasEitherTime(state sm.State, block *types.Block) bool {
	list := stampsOf(block.LastCommit, state.LastValidators, false, time.Time.Compare)
	return block.Time.Equal(list.earlier()) || block.Time.Equal(list.later())
}

// hasKnownTime reports whether any release accepts the time of a block after the first.
func hasKnownTime(state sm.State, block *types.Block) bool {
	// That order's sort is not stable, and times 2⁶⁴ ns apart are equal in it.
	wrapped := func() bool {
		list := stampsOf(block.LastCommit, state.LastValidators, true, byUnixNano)
		return byUnixNano(block.Time, list.earlier()) == 0 && slices.ContainsFunc(list, func(s stamp) bool { return s.at.Equal(block.Time) })
	}
	return HasEitherTime(state, block) || wrapped() ||
		block.Time.Equal(stampsOf(block.LastCommit, state.LastValidators, true, time.Time.Compare).earlier())
}
