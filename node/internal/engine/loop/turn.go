package loop

import (
	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// turn knows whether this node's next payload is near. It draws only when the round changes.
type turn struct {
	tip   *pb.Header
	round uint32
	near  bool
}

// follow reports whether near is news. The first is, since the mempool outlives a chain's loop.
func (t *turn) follow(s consensus.Status, pipelined bool) bool {
	if t.tip == s.Tip && t.round == s.Round {
		return false
	}
	was := *t
	// This round's collector leads the next. In compatible mode a carrier follows each payload.
	carrierNow := len(s.Tip.PayloadHash) > 0
	leads := (pipelined || !carrierNow) && s.Leader() == s.Seat
	leadsNext := (pipelined || carrierNow) && s.Epoch.Collector(s.Tip, s.Round) == s.Seat
	*t = turn{tip: s.Tip, round: s.Round, near: leads || leadsNext}
	return was.tip == nil || t.near != was.near
}
