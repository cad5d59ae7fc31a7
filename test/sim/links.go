package sim

import (
	"strconv"
	"time"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const fnvPrime = 1099511628211

// Links is the state of the network. Messages may overtake each other.
type Links struct {
	MaxDelay time.Duration
	// Loss is the chance that a message is dropped.
	Loss float64
	// Side, if set, gives each node its side of a partition.
	Side []int
	// Tamper, if set, sees each message and returns what is sent instead, or nil for nothing.
	Tamper func(from, to *Node, msg *pb.Message) *pb.Message
	// Hold, if set, returns how much longer a message takes.
	Hold func(from, to *Node, msg *pb.Message) time.Duration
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
	if from.abstains(e.Message) {
		return
	}
	w.voteFor(e.Message.GetProposal())
	if w.distort(from, receivers, e.Message) {
		return
	}
	falsified := from.falsify(e.Message.GetState())
	for _, to := range receivers {
		if falsified != nil {
			w.lie(from, to, falsified)
		} else {
			w.Send(from, to, e.Message)
		}
	}
}

// Send puts one message on the network.
func (w *World) Send(from, to *Node, msg *pb.Message) { w.transmit(from, to, msg, from.Faulty) }

// lie sends a message for which the receiver may blame the sender.
func (w *World) lie(from, to *Node, msg *pb.Message) { w.transmit(from, to, msg, true) }

func (w *World) transmit(from, to *Node, msg *pb.Message, blamable bool) {
	if to == from {
		return
	}
	if w.Links.Tamper != nil {
		if msg = w.Links.Tamper(from, to, msg); msg == nil {
			return
		}
	}
	w.judge.proposed(from, msg.GetProposal())
	size := msg.Size()
	w.Sent++
	w.SentBytes += size
	if !w.carries(from, to) {
		return
	}
	delay := w.delay()
	if w.Links.Hold != nil {
		delay += w.Links.Hold(from, to, msg)
	}
	w.After(delay, func() {
		if !to.Up() {
			return
		}
		for _, word := range [...]int64{w.Now.UnixNano(), int64(from.Index), int64(to.Index), int64(size)} {
			w.fingerprint = (w.fingerprint ^ uint64(word)) * fnvPrime
		}
		if w.Trace != nil {
			w.trace("%d→%d %s", from.Index, to.Index, describe(msg))
		}
		to.receive(from, msg, blamable)
	})
}

func (w *World) carries(from, to *Node) bool {
	return w.connected(from, to) && (w.Links.Loss == 0 || w.Rand.Float64() >= w.Links.Loss)
}

func (w *World) delay() time.Duration { return time.Millisecond + w.Upto(w.Links.MaxDelay) }

func (w *World) peer(p consensus.Peer) *Node {
	index, _ := strconv.Atoi(string(p))
	return w.Nodes[index]
}
