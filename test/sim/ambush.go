package sim

import (
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// ambushes are the tactics of a collector who has just made a certificate that nobody else has seen.
const ambushes = Mute | Block | Replace

// ambush takes the place of the proposal that would have shown the certificate.
func (n *Node) ambush(tactic Tactic, h *pb.Header) {
	w, c := n.world, h.ParentCertificate
	n.abstainsAt = h.Height
	release := func() {
		for _, to := range w.Nodes {
			w.Send(n, to, &pb.Message{Sum: &pb.Message_Certificate{Certificate: c}})
		}
	}
	tail := n.machine.Tail(nil)
	if tactic == Mute || !w.corruptAt(n.validator, c.Height) || len(tail) == 0 || tail[0].Block.Header.Height != c.Height {
		release()
		return
	}
	rival, victims := n.rivalOf(&pb.Proposal{Round: c.Round + 1, Block: tail[0].Block}), w.Nodes
	if tactic == Block {
		victims = n.mostThatAQuorumCanSpare()
	}
	// Members do not give up a block in the first quarter of a time-out.
	wait := time.Duration(w.Rand.IntN(2)) * Timeout / 4
	n.later(wait, func() {
		for _, to := range victims {
			w.lie(n, to, rival)
		}
	})
	if tactic == Block {
		n.later(wait+2*w.Links.MaxDelay, release)
	}
}

// mostThatAQuorumCanSpare returns other members without whom a quorum needs this one's vote.
func (n *Node) mostThatAQuorumCanSpare() []*Node {
	s := n.Status()
	var victims []*Node
	spare := s.Quorum.Total() - s.Quorum.Needed()
	for seat, member := range s.Epoch.Committee() {
		if seat != s.Seat && s.Quorum.Power(seat) <= spare {
			spare -= s.Quorum.Power(seat)
			victims = append(victims, n.world.validators[validatorOf(member.Address)].nodes...)
		}
	}
	return victims
}

// abstains reports whether a message belongs to the height that the node sits out.
func (n *Node) abstains(msg *pb.Message) bool {
	height := msg.GetProposal().GetBlock().GetHeader().GetHeight() + msg.GetVote().GetHeight()
	if c := msg.GetCertificate(); c != nil {
		height = c.Height + 1
	} else if s := msg.GetState(); s != nil {
		height = s.Position.Height + 1
	}
	return height != 0 && height == n.abstainsAt
}
