package schedule

import (
	"slices"
	"sync/atomic"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Bounds say where payloads may go, as a function of the chain alone, so that leaders
// and voters agree. They are safe for concurrent use.
type Bounds struct {
	Pipelined     bool
	EpochLength   int64
	MaxValidators int
	// HaltHeight, if set, is the last height that is proposed, voted for or executed.
	HaltHeight int64

	// latest spares weighing the same powers at each turn of the loop.
	latest atomic.Pointer[fit]
}

// MaxLag is how many payloads ordering may run ahead of execution in pipelined mode. Three
// are in flight when execution keeps up: the new block's, the tip's and the final one's.
const MaxLag = 6

// Halts reports whether a height lies past the halt height.
func (s *Bounds) Halts(height int64) bool { return s.HaltHeight > 0 && height > s.HaltHeight }

// CaughtUp reports whether execution is near enough for this node to put a payload on the branch.
func (s *Bounds) CaughtUp(b *chain.Branch, p *chain.Progress) bool {
	if s.Pipelined {
		return b.Complete && p.Height <= b.Tip.PayloadHeight && b.Tip.PayloadHeight-p.Height < MaxLag
	}
	return p.Height == b.Tip.PayloadHeight && b.Final.PayloadHeight == p.Height
}

// rekeyAfter is the fewest payloads in an epoch that closes for a new key, so
// that neither swinging powers nor new voting keys can keep a DKG running.
const rekeyAfter = 100

// EpochOver reports whether the epoch may have no more payloads.
func (s *Bounds) EpochOver(b *chain.Branch, p *chain.Progress) bool {
	payloads := b.Tip.PayloadHeight - b.Epoch.Opening().PayloadHeight
	if payloads >= s.EpochLength {
		return true
	}
	if s.Pipelined || p.Height != b.Tip.PayloadHeight {
		return false
	}
	now := s.fitOf(b.Epoch, p.State.Validators)
	// The epoch of a final block may know of a key that was not final when the block was proposed.
	key := b.Epoch.Record().Key
	keyed := key != nil && key.Header.Height < b.Tip.Height
	return !now.admitted || keyed && !now.keyHolds && payloads >= rekeyAfter
}

// PowerChanges returns what the header of the payload after p declares: the powers of the height
// after its own. It declares nothing if those need a new epoch, which then follows the payload.
func (s *Bounds) PowerChanges(epoch *consensus.Epoch, p *chain.Progress) []*pb.PowerChange {
	if s.Pipelined || epoch.Rules().BySeats {
		return nil
	}
	from, to := s.powersIn(epoch, p.State.Validators), s.powersIn(epoch, p.State.NextValidators)
	if from == nil || to == nil || slices.Equal(from, to) {
		return nil
	}
	if admitted, _ := epoch.Admits(to); !admitted {
		return nil
	}
	return consensus.PowerChanges(from, to)
}

// Committee returns who is seated if an epoch under the rules begins after p.
func (s *Bounds) Committee(rules pb.Rules, p *chain.Progress) []*pb.Member {
	return chain.CommitteeUnder(rules, s.Pipelined, p.State.Validators, s.MaxValidators)
}

func (s *Bounds) powersIn(epoch *consensus.Epoch, set *types.ValidatorSet) []int64 {
	return chain.PowersBySeat(epoch.Committee(), set, chain.MaxSeats(epoch.Rules(), s.Pipelined, s.MaxValidators))
}

// fit says whether a validator set can vote in an epoch, and with its threshold key.
type fit struct {
	epoch              *consensus.Epoch
	set                *types.ValidatorSet
	admitted, keyHolds bool
}

func (s *Bounds) fitOf(epoch *consensus.Epoch, set *types.ValidatorSet) *fit {
	if f := s.latest.Load(); f != nil && f.epoch == epoch && f.set == set {
		return f
	}
	f := &fit{epoch: epoch, set: set}
	switch powers := s.powersIn(epoch, set); {
	case powers == nil:
	case epoch.Rules().BySeats:
		f.admitted, f.keyHolds = true, true
	default:
		f.admitted, f.keyHolds = epoch.Admits(powers)
	}
	s.latest.Store(f)
	return f
}
