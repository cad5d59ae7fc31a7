package schedule

import (
	"github.com/linsbft/linsbft/internal/driver/chain"
)

// Bounds say where payloads may go. Leaders and voters apply the same ones.
type Bounds struct {
	Pipelined   bool
	EpochLength int64
	// HaltHeight, if set, is the last height that is proposed, voted for or executed.
	HaltHeight int64
}

// MaxLag is how many payloads ordering may run ahead of execution in pipelined mode. Three
// are in flight when execution keeps up: the new block's, the tip's and the final one's.
const MaxLag = 6

// Halts reports whether a height lies past the halt height.
func (s Bounds) Halts(height int64) bool { return s.HaltHeight > 0 && height > s.HaltHeight }

// CaughtUp reports whether execution is near enough for this node to put a payload on the branch.
func (s Bounds) CaughtUp(b *chain.Branch, p *chain.Progress) bool {
	if s.Pipelined {
		return b.Complete && p.Height <= b.Tip.PayloadHeight && b.Tip.PayloadHeight-p.Height < MaxLag
	}
	return p.Height == b.Tip.PayloadHeight && b.Final.PayloadHeight == p.Height
}

// EpochOver reports whether the epoch may have no more payloads.
func (s Bounds) EpochOver(b *chain.Branch, p *chain.Progress) bool {
	return b.Tip.PayloadHeight-b.Epoch.Opening().PayloadHeight >= s.EpochLength ||
		!s.Pipelined && p.Height == b.Tip.PayloadHeight && !chain.SameMembers(p.Committee, b.Epoch.Committee())
}

// MayClose holds once the epoch's last payload is executed, which fixes the next committee.
func (s Bounds) MayClose(b *chain.Branch, p *chain.Progress) bool {
	return len(b.Tip.PayloadHash) == 0 && p.Height == b.Tip.PayloadHeight && s.EpochOver(b, p)
}
