package sim_test

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	"github.com/linsbft/linsbft/test/sim"
)

// These are tactics that need to see the whole network.

// frame has a collector of round 0 ignore the votes and claim to be blocked, so that the tip
// is certified again, as if the two honest members before it had failed.
func frame(w *sim.World) {
	decided := map[uint64]bool{}
	w.Links.Tamper = func(from, to *sim.Node, msg *pb.Message) *pb.Message {
		v := msg.GetVote()
		if v == nil || v.Round != 0 || !to.Faulty {
			return msg
		}
		attack, known := decided[v.Height]
		if !known {
			s := from.Status()
			attack = s.Tip.Round == 0 && len(s.Tip.Proposer) > 0 &&
				!w.Nodes[binary.BigEndian.Uint32(s.Tip.Proposer)].Faulty && !w.Nodes[s.Leader()].Faulty
			if decided[v.Height] = attack; attack {
				w.After(300*time.Millisecond, func() { claimBlocked(w, to) })
			}
		}
		if attack {
			return nil
		}
		return msg
	}
}

func claimBlocked(w *sim.World, n *sim.Node) {
	s := n.Status()
	state := &pb.State{Seat: uint32(s.Seat), Position: &s.Position, Blocked: true, Time: w.Now.UnixNano()}
	state.Signature = n.Sign(s.Epoch.StateBytes(state))
	for _, to := range w.Nodes {
		w.Send(n, to, &pb.Message{Sum: &pb.Message_State{State: state}})
	}
}

// stretch has a seat that both leads and collects round 0 send each proposal just before the time-out.
func stretch(w *sim.World) {
	const T, margin = sim.Timeout, 120 * time.Millisecond
	bad, scripted, until, done := w.Nodes[0], false, time.Time{}, false
	send := func(after time.Duration, msg *pb.Message, to []*sim.Node) {
		w.After(after, func() {
			scripted = true
			for _, n := range to {
				w.Send(bad, n, msg)
			}
			scripted = false
		})
	}
	w.Links.Tamper = func(from, _ *sim.Node, msg *pb.Message) *pb.Message {
		if from != bad || scripted {
			return msg
		}
		if w.Now.Before(until) {
			return nil
		}
		p, s := msg.GetProposal(), bad.Status()
		if done || p == nil || p.Round != 0 || s.Certificate.Round != 0 || s.Epoch.Collector(s.Tip, 0) != s.Seat {
			return msg
		}
		done, until = true, w.Now.Add(4*T)
		next := w.Nodes[s.Epoch.Collector(s.Tip, 1)]
		var few, most []*sim.Node
		missing := s.Quorum.Power(0)
		for _, n := range slices.Backward(w.Nodes[1:]) {
			if n != next && s.Quorum.Total()-missing >= s.Quorum.Needed() {
				few, missing = append(few, n), missing+s.Quorum.Power(n.Index)
			} else if n != next {
				most = append(most, n)
			}
		}
		h := *p.Block.Header
		h.Time++
		rival := &pb.Message{Sum: &pb.Message_Proposal{Proposal: &pb.Proposal{
			Round: 1, Block: &pb.Block{Header: &h, Body: p.Block.Body},
			Signature: bad.Sign(s.Epoch.ProposalBytes(h.Height, 1, consensus.HashHeader(&h))),
		}}}
		send(0, &pb.Message{Sum: &pb.Message_Certificate{Certificate: h.ParentCertificate}}, w.Nodes)
		send(T-margin, msg, append(slices.Clone(most), next))
		send(2*T-margin, rival, few)
		send(2*T+T/2-2*margin, rival, append(slices.Clone(most), next))
		return nil
	}
}

// pickPartners is mute only when a small member collects, since its own suspension is then shortest.
func pickPartners(w *sim.World) {
	muteAt := uint64(0)
	w.Links.Tamper = func(from, _ *sim.Node, msg *pb.Message) *pb.Message {
		if !from.Faulty {
			return msg
		}
		if p, s := msg.GetProposal(), from.Status(); p != nil && p.Round == 0 && s.Epoch.Collector(s.Tip, 0) >= w.Seats/3 {
			muteAt = p.Block.Header.Height
			return &pb.Message{Sum: &pb.Message_Certificate{Certificate: p.Block.Header.ParentCertificate}}
		}
		if v := msg.GetVote(); v != nil && v.Height == muteAt {
			return nil
		}
		return msg
	}
}

// muteAndBlocked has a leader show its certificate, claim to be blocked, and propose nothing.
func muteAndBlocked(w *sim.World) {
	muteAt := uint64(0)
	w.Links.Tamper = func(from, _ *sim.Node, msg *pb.Message) *pb.Message {
		if p := msg.GetProposal(); from.Faulty && p != nil && p.Round == 0 {
			if muteAt != p.Block.Header.Height {
				muteAt = p.Block.Header.Height
				w.After(300*time.Millisecond, func() { claimBlocked(w, from) })
			}
			return &pb.Message{Sum: &pb.Message_Certificate{Certificate: p.Block.Header.ParentCertificate}}
		}
		return msg
	}
}
