package quorum

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func powers(t *testing.T, divisor int, each ...int64) *Powers {
	t.Helper()
	p, err := NewPowers(each, divisor)
	require.NoError(t, err)
	return p
}

func (r Rule) ofSet(set uint) (w Weight) {
	for seat := range uint32(r.All().Seats) {
		if set>>seat&1 == 1 {
			w = w.Plus(r.Of(seat))
		}
	}
	return w
}

func TestAQuorumIsOverTheFraction(t *testing.T) {
	for total := int64(1); total < 200; total++ {
		require.Equal(t, 2*total/3+1, powers(t, 3, total).Needed())
		require.Equal(t, 3*total/4+1, powers(t, 4, total).Needed())
	}
}

func TestImpossiblePowersAreRefused(t *testing.T) {
	for _, each := range [][]int64{nil, {0}, {1, -1}, {math.MaxInt64, 1}} {
		_, err := NewPowers(each, 3)
		require.Error(t, err, each)
	}
}

func TestWherePowersChangeAQuorumIsOneUnderBoth(t *testing.T) {
	r := Rule{powers(t, 3, 7, 1, 2), powers(t, 3, 1, 7, 2)}
	require.False(t, r.IsQuorum(r.ofSet(0b101)))
	require.False(t, r.IsQuorum(r.ofSet(0b110)))
	require.True(t, r.IsQuorum(r.ofSet(0b011)))
	require.True(t, r.HasHonest(r.Of(0)))
	require.False(t, r.HasHonest(r.Of(2)))
	require.Equal(t, []uint32{0, 1}, r.Fewest([]uint32{2, 1, 0}))
	require.Nil(t, r.Fewest([]uint32{1, 2}))
}

func TestRoundsAreReachedByStake(t *testing.T) {
	r := Fixed(powers(t, 3, 40, 30, 27, 1, 1, 1))
	claims := []Claim{{3, 90}, {4, 90}, {5, 90}, {2, 8}, {1, 5}, {0, 2}}
	require.EqualValues(t, 5, r.HonestReached(claims))
	require.EqualValues(t, 2, r.QuorumReached(claims))
	require.Zero(t, r.HonestReached([]Claim{{3, 90}, {2, 8}}))
}

func TestAQuorumByNearPowersHoldsAnHonestMember(t *testing.T) {
	const n = 4
	for _, divisor := range []int{3, 4} {
		random, near := rand.New(rand.NewPCG(1, 0)), 0
		draw := func() Rule {
			each := make([]int64, n)
			for seat := range each {
				each[seat] = 1 + random.Int64N(math.MaxInt64/n)
			}
			return Fixed(powers(t, divisor, each...))
		}
		for range 20_000 {
			opening, a, b := draw(), draw(), draw()
			if !a.Current.Near(opening.Current) || !b.Current.Near(opening.Current) {
				continue
			}
			near++
			for set := range uint(1 << n) {
				require.True(t, !a.IsQuorum(a.ofSet(set)) || b.HasHonest(b.ofSet(set)))
			}
		}
		require.Greater(t, near, 100)
	}
}

func TestHowFarPowersMayMove(t *testing.T) {
	require.True(t, powers(t, 3, 399, 201).Near(powers(t, 3, 1, 1)))
	require.False(t, powers(t, 3, 400, 200).Near(powers(t, 3, 1, 1)))
	require.True(t, powers(t, 4, 749, 251).Near(powers(t, 4, 1, 1)))
	require.False(t, powers(t, 4, 750, 250).Near(powers(t, 4, 1, 1)))
}
