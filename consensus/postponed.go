package consensus

import (
	"slices"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Proposals can be large, so few of them wait.
const (
	postponedProposalsPerPeer = 3
	postponedProposals        = 32
	// postponedBytes holds several messages of the largest size.
	postponedBytes = 16 << 20
)

// postponed is a message that cannot be checked yet, and so may be made up.
type postponed struct {
	from    Peer
	msg     *pb.Message
	size    int
	expires time.Time
}

// postpone keeps a message from the future. A peer that sends too many loses its oldest.
func (m *Machine) postpone(from Peer, msg *pb.Message) {
	isProposal := msg.GetProposal() != nil
	perPeer, total := len(m.epoch.keys)+16, 4*len(m.epoch.keys)+256
	if isProposal {
		perPeer, total = postponedProposalsPerPeer, postponedProposals
	}
	oldest, oldestOfPeer := -1, -1
	for i, p := range slices.Backward(m.lag.postponed) {
		if (p.msg.GetProposal() != nil) != isProposal {
			continue
		}
		oldest, total = i, total-1
		if p.from == from {
			oldestOfPeer, perPeer = i, perPeer-1
		}
	}
	if perPeer <= 0 {
		m.lag.postponed = slices.Delete(m.lag.postponed, oldestOfPeer, oldestOfPeer+1)
	} else if total <= 0 {
		m.lag.postponed = slices.Delete(m.lag.postponed, oldest, oldest+1)
	}
	m.lag.postponed = append(m.lag.postponed, postponed{from, msg, msg.Size(), m.now.Add(2 * m.timeout())})
	m.shedPostponed()
}

// shedPostponed drops the largest messages while they take too much room, since honest ones are mostly small.
func (m *Machine) shedPostponed() {
	for {
		size, largest := 0, 0
		for i, p := range m.lag.postponed {
			if size += p.size; p.size > m.lag.postponed[largest].size {
				largest = i
			}
		}
		if size <= postponedBytes {
			return
		}
		m.lag.postponed = slices.Delete(m.lag.postponed, largest, largest+1)
	}
}

func (m *Machine) retryPostponed() bool {
	if !m.lag.retry {
		return false
	}
	waiting := m.lag.postponed
	m.lag.retry, m.lag.postponed = false, nil
	for _, p := range waiting {
		switch {
		case m.inReach(p.msg):
			// The host can no longer tell whether the peer was the author, so errors go unpunished.
			_ = m.dispatch(p.from, p.msg)
		case m.now.Before(p.expires):
			m.lag.postponed = append(m.lag.postponed, p)
		}
	}
	m.dropStaleHints()
	return true
}

// inReach reports whether a postponed message may fit by now. Handling the others
// again would let one made-up message cost work, and a fetch, at every height.
func (m *Machine) inReach(msg *pb.Message) bool {
	reach := m.position()
	reach.Height++
	switch body := msg.Sum.(type) {
	case *pb.Message_Proposal:
		at := parentPosition(body.Proposal.Block.Header)
		return ComparePositions(pb.Position{Epoch: at.Epoch, Height: at.Height}, reach) <= 0
	case *pb.Message_Vote:
		return ComparePositions(pb.Position{Epoch: body.Vote.Epoch, Height: body.Vote.Height}, reach) <= 0
	default:
		return !m.succeeds(*msg.GetState().Position)
	}
}
