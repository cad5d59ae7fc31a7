package sim

import (
	"fmt"
	"time"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func (w *World) trace(format string, args ...any) {
	if w.Trace != nil {
		elapsed := w.Now.Sub(time.Unix(0, w.origin.Opening.Header.Time))
		_, _ = fmt.Fprintf(w.Trace, "%9.3f %s\n", elapsed.Seconds(), fmt.Sprintf(format, args...))
	}
}

func describe(msg *pb.Message) string {
	switch m := msg.Sum.(type) {
	case *pb.Message_Proposal:
		h := m.Proposal.Block.Header
		return fmt.Sprintf("proposal e%d %d/%d %.2x on %.2x/%d", h.Epoch, h.Height, m.Proposal.Round,
			consensus.HashHeader(h), h.ParentHash, h.ParentCertificate.GetRound())
	case *pb.Message_Vote:
		return fmt.Sprintf("vote e%d %d/%d %.2x", m.Vote.Epoch, m.Vote.Height, m.Vote.Round, m.Vote.BlockHash)
	case *pb.Message_Certificate:
		c := m.Certificate
		return fmt.Sprintf("cert e%d %d/%d %.2x", c.Epoch, c.Height, c.Round, c.BlockHash)
	case *pb.Message_State:
		s := m.State
		return fmt.Sprintf("state e%d %d/%d round %d previous %d blocked %t",
			s.Position.Epoch, s.Position.Height, s.Position.Round, s.Round, s.PreviousRound, s.Blocked)
	default:
		return fmt.Sprintf("%T", m)
	}
}
