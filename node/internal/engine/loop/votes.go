package loop

import (
	"sync/atomic"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// voteChecker checks votes on the goroutines of the peers who bring them, so that a collector uses
// all its cores. It takes one for each seat and height, and leaves the rest to the machine, which
// knows what is a replay.
type voteChecker struct {
	view    func() *view.View
	heights [consensus.MaxCommittee]atomic.Uint64
}

// check returns nil for a vote that it has not found good.
func (c *voteChecker) check(v *pb.Vote) *consensus.CheckedVote {
	if v == nil || v.Seat >= consensus.MaxCommittee {
		return nil
	}
	at, last := c.view(), c.heights[v.Seat].Load()
	if at == nil || at.Seat < 0 || v.Height < at.Tip.Height || v.Height > at.Tip.Height+1 ||
		v.Height <= last || !c.heights[v.Seat].CompareAndSwap(last, v.Height) {
		return nil
	}
	return at.Epoch.CheckVote(v)
}
