package guard_test

import (
	"fmt"
	"math/bits"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
)

// committee says who is faulty, and who can be spared, at the rivals' height and at their children's.
type committee struct {
	name             string
	size             int
	rivals, children level
	// commits is set where precommits go beside the votes for children.
	commits *level
}

func (c committee) String() string { return c.name }

// level is one height. A set of absent members has a number, from 0 for nobody.
type level struct {
	faulty []int
	// without gives the number of a set with one more member, or tooMany.
	without func(absent uint8, member int) uint8
}

const tooMany = 255

// seats has f faulty members at each of the two heights. turned of them differ between the heights.
func seats(n, f, turned int) committee {
	c := committee{name: fmt.Sprintf("%d seats, %d faulty, %d turned", n, f, turned), size: n}
	for member := range f {
		c.rivals.faulty, c.children.faulty = append(c.rivals.faulty, member), append(c.children.faulty, member+turned)
	}
	c.rivals.without = func(absent uint8, _ int) uint8 {
		if int(absent) == f {
			return tooMany
		}
		return absent + 1
	}
	c.children.without = c.rivals.without
	if turned == 0 && f == (n-1)/3 {
		c.commits = &c.children
	}
	return c
}

// weighted counts by the production rule. powers holds those below the rivals, at their height and above.
func weighted(t *testing.T, divisor int, powers [3][]int64, faultyAtRivals, faultyAtChildren []int) committee {
	t.Helper()
	var at [3]*quorum.Powers
	for i, each := range powers {
		var err error
		at[i], err = quorum.NewPowers(each, divisor)
		require.NoError(t, err)
	}
	c := committee{
		name: fmt.Sprintf("powers %v, faulty %v and %v", powers, faultyAtRivals, faultyAtChildren), size: len(powers[0]),
		rivals:   level{faultyAtRivals, sparing(quorum.Rule{Earlier: at[0], Current: at[1]})},
		children: level{faultyAtChildren, sparing(quorum.Rule{Earlier: at[1], Current: at[2]})},
	}
	if divisor == 3 {
		c.commits = &level{faultyAtChildren, sparing(quorum.Fixed(at[1]))}
	}
	return c
}

// sparing numbers the sets of absent members by their weight, so that equal members are explored once.
func sparing(rule quorum.Rule) func(uint8, int) uint8 {
	weights := []quorum.Weight{{}}
	return func(absent uint8, member int) uint8 {
		w := weights[absent].Plus(rule.Of(uint32(member)))
		if !rule.IsQuorum(rule.All().Minus(w)) {
			return tooMany
		}
		if !slices.Contains(weights, w) {
			weights = append(weights, w)
		}
		return uint8(slices.Index(weights, w))
	}
}

func unevenCommittees(t *testing.T) []committee {
	t.Helper()
	fixed := func(powers ...int64) [3][]int64 { return [3][]int64{powers, powers, powers} }
	left, right := []int64{3, 4, 1, 2}, []int64{3, 1, 4, 2}
	calm, swung := []int64{4, 4, 4, 4, 4}, []int64{4, 4, 8, 3, 1}
	return []committee{
		weighted(t, 3, fixed(1, 1, 1, 4, 3), []int{0, 1, 2}, []int{0, 1, 2}),
		weighted(t, 3, fixed(9, 5, 5, 4, 3, 2), []int{0}, []int{0}),
		weighted(t, 3, [3][]int64{left, right, right}, []int{0}, []int{0}),
		weighted(t, 3, [3][]int64{left, left, right}, []int{0}, []int{0}),
		weighted(t, 3, [3][]int64{left, right, left}, []int{0}, []int{0}),
		weighted(t, 4, fixed(1, 1, 2, 3, 2), []int{0, 1}, []int{2}),
		weighted(t, 4, [3][]int64{calm, swung, calm}, []int{0}, []int{1}),
	}
}

// canServe reports whether every wanted goal can get a quorum's votes at once.
func (c committee) canServe(t timeline, honest []goals, wanted goals) bool {
	// For each goal, the members who do not serve it.
	missing := map[[32]uint8]bool{{}: true}
	for member := range c.size {
		var free goals
		if slices.Contains(c.rivals.faulty, member) {
			free |= t.rivalGoals()
		}
		if slices.Contains(c.children.faulty, member) {
			free |= ^t.rivalGoals()
		}
		next := map[[32]uint8]bool{}
		for _, served := range largest(honest, wanted&^free) {
			for absent := range missing {
				if c.spare(t, &absent, member, wanted&^(served|free)) {
					next[absent] = true
				}
			}
		}
		missing = next
	}
	return len(missing) > 0
}

// spare counts a member as absent from some goals, and reports whether all can still be met.
func (c committee) spare(t timeline, absent *[32]uint8, member int, from goals) bool {
	for ; from != 0; from &= from - 1 {
		goal, at := bits.TrailingZeros32(uint32(from)), c.children
		if goal < len(t) {
			at = c.rivals
		} else if goal >= len(t)*(1+childRounds) {
			at = *c.commits
		}
		if absent[goal] = at.without(absent[goal], member); absent[goal] == tooMany {
			return false
		}
	}
	return true
}
