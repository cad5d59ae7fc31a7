package consensus

import (
	"slices"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
)

// Quorum says which members are enough at one height.
type Quorum struct{ rule quorum.Rule }

// NewQuorum counts by the given powers, one for each seat.
func NewQuorum(model FaultModel, powers []int64) (Quorum, error) {
	p, err := quorum.NewPowers(slices.Clone(powers), model.divisor())
	return Quorum{quorum.Fixed(p)}, err
}

// Met reports whether the seats that pass a test are a quorum.
func (q Quorum) Met(counts func(seat int) bool) bool { return q.rule.IsQuorum(q.weigh(counts)) }

// Held returns the voting power of the seats that pass a test.
func (q Quorum) Held(counts func(seat int) bool) int64 { return q.weigh(counts).Power() }

// Power returns a seat's voting power, which is 1 where each seat has one vote.
func (q Quorum) Power(seat int) int64 { return q.rule.Of(uint32(seat)).Power() }

// Total returns the voting power of all seats.
func (q Quorum) Total() int64 { return q.rule.Current.Total() }

// Needed returns the least voting power of a quorum.
func (q Quorum) Needed() int64 { return q.rule.Current.Needed() }

func (q Quorum) weigh(counts func(seat int) bool) (w quorum.Weight) {
	for seat := range q.rule.All().Seats {
		if counts(seat) {
			w = w.Plus(q.rule.Of(uint32(seat)))
		}
	}
	return w
}
