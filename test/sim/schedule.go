package sim

import (
	"errors"
	"fmt"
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
	kind := r.IntN(4)
	changing := kind == 1 && cfg.FaultModel == consensus.Changing
	cfg.drawStake(r, changing)
	cfg.Hesitant = seed%2 == 1
	f, tactics := cfg.Faults(), Tactic(1+r.UintN(uint(AllTactics)))
	switch {
	case kind == 0:
	case changing:
		cfg.Adversary = Adversary{Corrupt: f, Changing: true, Tactics: tactics}
	default:
		cfg.Twins = r.IntN(f + 1)
		cfg.Adversary = Adversary{Corrupt: f - cfg.Twins, Tactics: tactics}
	}
	return cfg
}

// drawStake gives three networks in four uneven stake. The faulty members' share of
// the seats is then anything from one seat to all but one.
func (c *Config) drawStake(r *rand.Rand, changing bool) {
	c.Upgrades, c.ListedOnly = c.EpochLength > 0 && r.IntN(4) == 0, r.IntN(8) == 0
	if r.IntN(4) == 0 {
		return
	}
	c.Stake, c.Swings, c.ByStake, c.Weak = Lopsided, r.IntN(3) > 0, r.IntN(4) > 0, r.IntN(c.Seats)
	if changing {
		c.Stake = Capped
	}
	// Version 1 counts seats, and an even draw among mostly dead members is too slow.
	if c.Upgrades || !c.ByStake {
		c.Weak = min(c.Weak, c.FaultModel.Faults(c.Seats))
	}
}

// RunSchedule runs the faults that the seed gives, and then requires progress.
func RunSchedule(cfg Config) (*World, error) {
	w := New(cfg)
	cfg.Trace = nil
	w.trace("%+v", cfg)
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
	return w, w.Recover()
}

// Recover heals the network but for the validators that may fail, and requires that every
// honest node then finalizes new blocks. Those fall silent, or go on as they were.
func (w *World) Recover() error {
	w.Heal()
	for _, n := range w.Nodes {
		if n.validator < w.Faults() && !w.Adversary.Changing && w.Rand.IntN(2) == 0 {
			n.Crash(false)
		}
	}
	target := w.Height() + 5
	progressed, err := w.RunUntil(healLimit, func() bool { return w.Height() >= target && w.Lowest() >= target })
	if err == nil && !progressed {
		err = fmt.Errorf("%w: heights %d to %d, wanted %d", ErrStalled, w.Lowest(), w.Height(), target)
	}
	return err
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
	switch r.IntN(7) {
	case 0: // a few nodes cut off
		w.partition(func() int { return min(r.IntN(len(w.Nodes)), 1) })
	case 1:
		w.partition(func() int { return r.IntN(2) })
	case 2:
		w.Links.Tamper = w.hideCertificates()
	case 3:
		w.Links.Tamper = w.PartitionByRound(r.Uint64())
	case 4:
		w.Links.Hold = w.HoldNews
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

// PartitionByRound is the Twins method: each round has a partition of its own, and
// a message crosses or not by the round that it belongs to, whenever it is sent.
func (w *World) PartitionByRound(seed uint64) func(from, to *Node, msg *pb.Message) *pb.Message {
	return func(from, to *Node, msg *pb.Message) *pb.Message {
		s := from.Status()
		height, round := s.Tip.Height+1, s.Round
		if p := msg.GetProposal(); p != nil {
			height, round = p.Block.Header.Height, p.Round
		} else if v := msg.GetVote(); v != nil {
			height, round = v.Height, v.Round
		}
		r := rand.NewPCG(seed, height<<32|uint64(round))
		// A quarter of the nodes are cut off, so that a quorum often is not.
		sides := r.Uint64()
		sides &= r.Uint64()
		if sides>>(from.Index%64)&1 != sides>>(to.Index%64)&1 {
			return nil
		}
		return msg
	}
}

// HoldNews delays whatever would show a node a certificate that it lacks. Some nodes
// then go on to certify a rival, and hear of the first block's child only afterwards.
func (w *World) HoldNews(from, to *Node, msg *pb.Message) time.Duration {
	if !to.Up() || msg.GetVote() != nil || msg.GetChainRequest() != nil {
		return 0
	}
	news := consensus.ComparePositions(from.Status().Position, to.Status().Position) > 0
	switch p := msg.GetProposal(); {
	case p == nil && news:
		return 20 * Timeout
	case p != nil && news && w.Rand.IntN(3) > 0, p != nil && p.Round == 0 && w.Rand.IntN(4) == 0:
		return w.Upto(10 * Timeout)
	default:
		return 0
	}
}
