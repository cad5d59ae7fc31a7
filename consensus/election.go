package consensus

import (
	"math"
	"slices"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// openingRound is a round that no height reaches. It draws an epoch's first leader.
const openingRound = math.MaxUint32

// distinctRounds is the length of the runs of rounds whose collectors differ.
const distinctRounds = 4

// beaconEvery is how often a seed takes in a threshold signature. That block's leader can list
// its certificate instead, and so choose between two futures, which must be worth little.
const beaconEvery = 64

// Collector returns the seat that collects a round's votes for parent's children.
// A run of rounds draws no seat twice until it has tried a quorum: time-outs
// grow, so a dead member must not fail round after round.
func (e *Epoch) Collector(parent *pb.Header, round uint32) int {
	pool := slices.Clone(e.weights)
	// The list can leave mostly faulty members, so it holds for the first run only.
	if round < distinctRounds {
		for _, p := range e.passedOver(parent) {
			pool[p.Seat] = 0
		}
	}
	rule, left := quorum.Fixed(e.opening.Powers), pool
	var tried quorum.Weight
	for earlier := round - round%distinctRounds; earlier < round; earlier++ {
		seat := crypto.Draw(parent.Seed, earlier, left)
		left, tried = slices.Clone(left), tried.Plus(rule.Of(uint32(seat)))
		if left[seat] = 0; rule.IsQuorum(tried) || slices.Max(left) == 0 {
			left, tried = pool, quorum.Weight{}
		}
	}
	return crypto.Draw(parent.Seed, round, left)
}

// lineage is what a new block builds on. Only parent is set at an epoch's first height.
type lineage struct {
	grandparent *pb.Header
	parent      *pb.Header
	certificate *pb.Certificate
}

// before returns the round before a round, whose collector leads it.
func (l lineage) before(round uint32) (parent *pb.Header, _ uint32) {
	switch {
	case round > 0:
		return l.parent, round - 1
	case l.certificate == nil:
		return l.parent, openingRound
	default:
		return l.grandparent, l.certificate.Round
	}
}

// leader returns who proposes in a round.
func (e *Epoch) leader(l lineage, round uint32) int { return e.Collector(l.before(round)) }

// recentDraws spares the machine a draw, which takes time in proportion to n, at every event.
type recentDraws [4]draw

type draw struct {
	parent *pb.Header
	round  uint32
	seat   int
}

func (m *Machine) draw(parent *pb.Header, round uint32) int {
	draws := &m.blocks.draws
	for _, d := range draws {
		if d.parent == parent && d.round == round {
			return d.seat
		}
	}
	copy(draws[1:], draws[:])
	draws[0] = draw{parent, round, m.epoch.Collector(parent, round)}
	return draws[0].seat
}

func (m *Machine) collector(round uint32) int { return m.draw(m.blocks.tip.Header, round) }

func (m *Machine) leader(l lineage, round uint32) int { return m.draw(l.before(round)) }

func (l lineage) nextSeed() []byte {
	if l.parent.Height%beaconEvery != 0 {
		return crypto.NextSeed(l.parent.Seed, nil)
	}
	return crypto.NextSeed(l.parent.Seed, l.certificate.GetThresholdSignature())
}
