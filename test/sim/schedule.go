package sim

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// ErrStalled means that a healed network made no progress.
var ErrStalled = errors.New("no progress after healing")

// healLimit allows for a long run of dead collectors, with doubling time-outs.
const healLimit = time.Hour

// RandomConfig derives a network from a seed.
func RandomConfig(seed uint64) Config {
	r := rand.New(rand.NewPCG(seed, 1))
	cfg := Config{
		Seed: seed, Seats: []int{1, 2, 3, 4, 4, 4, 5, 5, 5, 6, 7, 9}[r.IntN(12)],
		FaultModel: []consensus.FaultModel{consensus.Static, consensus.Changing}[r.IntN(2)],
		ByStake:    r.IntN(4) == 0, OneAtATime: r.IntN(2) == 0, Spares: r.IntN(3),
		Pace: []time.Duration{0, 0, time.Second}[r.IntN(3)],
	}
	if r.IntN(2) == 0 {
		cfg.EpochLength = 2 + r.Int64N(12)
	}
	if f := cfg.FaultModel.Faults(cfg.Seats); r.IntN(2) == 0 {
		cfg.Twins = r.IntN(f + 1)
	}
	return cfg
}

// RunSchedule runs the faults that a seed gives, heals the network but for f
// validators, and requires that every honest node then finalizes new blocks.
func RunSchedule(seed uint64, trace io.Writer) (*World, error) {
	cfg := RandomConfig(seed)
	cfg.Trace = trace
	w := New(cfg)
	w.trace("%+v", RandomConfig(seed))
	for range 4 + w.Rand.IntN(12) {
		w.Disturb()
		// A phase ends after a few blocks or a few time-outs, whichever comes first.
		target := w.Height() + 1 + w.Rand.Uint64N(5)
		if _, err := w.RunUntil(w.Upto(10*Timeout), func() bool { return w.Height() >= target }); err != nil {
			return w, err
		}
		if err := w.Run(w.Upto(min(w.Links.MaxDelay*2, Timeout))); err != nil {
			return w, err
		}
	}
	w.Heal()
	// Progress must not depend on the faulty, so they fall silent.
	for _, n := range w.Nodes {
		if n.Faulty || n.validator < w.Faults() && w.Rand.IntN(2) == 0 {
			n.Crash(false)
		}
	}
	target := w.Height() + 5
	progressed, err := w.RunUntil(healLimit, func() bool { return w.Lowest() >= target })
	if err == nil && !progressed {
		err = fmt.Errorf("%w: heights %d to %d, wanted %d", ErrStalled, w.Lowest(), w.Height(), target)
	}
	return w, err
}

// Heal starts every node and mends every link.
func (w *World) Heal() {
	w.trace("healed")
	w.Links = Links{MaxDelay: 20 * time.Millisecond}
	for _, n := range w.Nodes {
		n.Start()
	}
}

// Disturb replaces the network's faults with new random ones.
func (w *World) Disturb() {
	r := w.Rand
	w.Links = Links{
		MaxDelay: []time.Duration{20 * time.Millisecond, 300 * time.Millisecond, Timeout, 3 * Timeout}[r.IntN(4)],
		Loss:     []float64{0, 0, 0.05, 0.3}[r.IntN(4)],
	}
	switch r.IntN(5) {
	case 0: // a few nodes cut off
		w.partition(func() int { return min(r.IntN(len(w.Nodes)), 1) })
	case 1:
		w.partition(func() int { return r.IntN(2) })
	case 2:
		w.Links.Tamper = w.hideCertificates()
	}
	w.trace("links %v loss %v sides %v", w.Links.MaxDelay, w.Links.Loss, w.Links.Side)
	crashAll := r.IntN(12) == 0
	for _, n := range w.Nodes {
		if n.Up() && (crashAll || r.IntN(3*len(w.Nodes)) == 0) {
			n.Crash(r.IntN(2) == 0)
			n.Skew = w.Upto(2*time.Second) - time.Second
		}
		if r.IntN(3) > 0 {
			n.Start()
		}
	}
}

func (w *World) partition(side func() int) {
	w.Links.Side = make([]int, len(w.Nodes))
	for i := range w.Links.Side {
		w.Links.Side[i] = side()
	}
}

// hideCertificates lets votes through but little that would reveal a
// certificate, which is how nodes come to be locked on rival blocks.
func (w *World) hideCertificates() func(from, to *Node, msg *pb.Message) *pb.Message {
	return func(_, _ *Node, msg *pb.Message) *pb.Message {
		switch {
		case msg.GetCertificate() != nil, msg.GetChain() != nil:
			return nil
		case msg.GetProposal() != nil && w.Rand.IntN(5) < 2:
			return nil
		default:
			return msg
		}
	}
}
