package sim

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"time"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Links is the state of the network. Messages may overtake each other.
type Links struct {
	MaxDelay time.Duration
	// Loss is the chance that a message is dropped.
	Loss float64
	// Side, if set, gives each node its side of a partition.
	Side []int
	// Tamper, if set, sees each message and returns what is sent instead, or nil for nothing.
	Tamper func(from, to *Node, msg *pb.Message) *pb.Message
}

func (w *World) connected(a, b *Node) bool {
	return w.Links.Side == nil || w.Links.Side[a.Index] == w.Links.Side[b.Index]
}

func (w *World) route(from *Node, e consensus.Envelope) {
	w.judge.sent(from, e.Message)
	receivers := w.Nodes
	if e.To != nil {
		receivers = w.validators[validatorOf(e.To)].nodes
	}
	for _, to := range receivers {
		if to != from {
			w.Send(from, to, e.Message)
		}
	}
}

// Send puts one message on the network.
func (w *World) Send(from, to *Node, msg *pb.Message) {
	if w.Links.Tamper != nil {
		if msg = w.Links.Tamper(from, to, msg); msg == nil {
			return
		}
	}
	w.Sent++
	w.SentBytes += msg.Size()
	w.carry(from, to, func() {
		var stamp [16]byte
		binary.BigEndian.PutUint64(stamp[:], uint64(w.Now.UnixNano()))
		binary.BigEndian.PutUint32(stamp[8:], uint32(from.Index<<16|to.Index))
		binary.BigEndian.PutUint32(stamp[12:], uint32(msg.Size()))
		w.fingerprint.Write(stamp[:])
		if w.Trace != nil {
			w.trace("%d→%d %s", from.Index, to.Index, describe(msg))
		}
		to.receive(from, msg)
	})
}

func (w *World) carry(from, to *Node, deliver func()) {
	if !w.connected(from, to) || w.Links.Loss > 0 && w.Rand.Float64() < w.Links.Loss {
		return
	}
	w.After(time.Millisecond+w.Upto(w.Links.MaxDelay), func() {
		if to.Up() {
			deliver()
		}
	})
}

func (w *World) peer(p consensus.Peer) *Node {
	index, _ := strconv.Atoi(string(p))
	return w.Nodes[index]
}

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
