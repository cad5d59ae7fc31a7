package peers

import (
	"slices"
	"time"

	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// NoteProposal compares the local clock with the time on a fresh proposal, for
// diagnosis only. Each peer has one reading, so none can outvote the rest.
func (t *Table) NoteProposal(from p2p.ID, proposal *pb.Proposal) {
	header := proposal.GetBlock().GetHeader()
	if header == nil || header.Round != proposal.Round {
		return // proposed again, with its old time
	}
	t.with(from, func(p *Peer) { p.clockAhead = new(time.Since(time.Unix(0, header.Time))) })
}

// ClockAhead returns the median of how far the local clock is ahead of the
// proposals from each peer, and the number of peers.
func (t *Table) ClockAhead() (time.Duration, int) {
	var readings []time.Duration
	for _, p := range t.All() {
		if p.clockAhead != nil {
			readings = append(readings, *p.clockAhead)
		}
	}
	if len(readings) == 0 {
		return 0, 0
	}
	slices.Sort(readings)
	return readings[len(readings)/2], len(readings)
}
