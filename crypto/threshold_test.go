package crypto

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/drand/kyber"
	"github.com/drand/kyber/share"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/curve"
)

func TestAnyQuorumSignsAndOneFewerCannot(t *testing.T) {
	sizes := [][2]int{{1, 0}, {2, 0}, {3, 0}, {4, 0}, {4, 1}, {5, 1}, {16, 3}, {16, 5}}
	for _, size := range sizes {
		n, f := size[0], size[1]
		for _, name := range curves {
			if n == 16 && name != BN256 {
				continue
			}
			for _, band := range bands {
				t.Run(fmt.Sprintf("%s/%s/n=%d/f=%d", name, band, n, f), func(t *testing.T) {
					t.Parallel()
					checkThreshold(t, newChain(t, epochConfig(name, band, n, f)).finish())
				})
			}
		}
	}
}

// checkThreshold leaves out each seat in turn, along with f-1 random others.
func checkThreshold(t *testing.T, c *chain) {
	n, f := c.public.N, c.public.F
	all := c.shares()
	want := c.requireSigns(all)
	random := rand.New(rand.NewPCG(1, 2))
	for first := range n {
		shares := slices.Clone(all)
		shares[0], shares[first] = shares[first], shares[0]
		rest := shares[1:]
		random.Shuffle(len(rest), func(i, j int) { rest[i], rest[j] = rest[j], rest[i] })
		require.Equal(t, want, c.requireSigns(shares[f:]))

		_, bad, err := c.key().Combine(message, shares[f+1:])
		require.ErrorIs(t, err, ErrTooFewShares)
		require.Empty(t, bad)
	}
}

// Combine refuses too few shares by counting. This shows that they also lack
// the information: the polynomial has full degree.
func TestExactSharesAreShamirSharesOfFullDegree(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 7, 2)).finish()
	g2 := c.key().curve.G2()
	var shares []*share.PriShare
	for seat, member := range c.members {
		shares = append(shares, &share.PriShare{I: c.key().positions[seat], V: member.Result().secrets[0]})
	}
	interpolate := func(count int) []byte {
		secret, err := share.RecoverSecret(g2, shares[:count], count, 7)
		require.NoError(t, err)
		return curve.Encode(g2.Point().Mul(secret, nil))
	}
	require.Equal(t, c.key().GroupKey(), interpolate(5))
	require.NotEqual(t, c.key().GroupKey(), interpolate(4))
}

func TestCombineNamesBadSeats(t *testing.T) {
	for _, name := range curves {
		for _, band := range bands {
			c := newChain(t, epochConfig(name, band, 7, 2)).finish()
			want := c.requireSigns(c.shares())
			seats := c.key().seats
			shares := c.shares()
			shares[seats[0]].Signature = c.members[seats[0]].Result().SignShare([]byte("another vote"))
			shares[seats[3]].Signature = append(shares[seats[3]].Signature, 0)

			signature, bad, err := c.key().Combine(message, shares)
			require.NoError(t, err)
			require.Equal(t, want, signature)
			require.ElementsMatch(t, []int{seats[0], seats[3]}, bad)

			shares[seats[4]].Signature = shares[seats[5]].Signature
			signature, bad, err = c.key().Combine(message, shares)
			require.ErrorIs(t, err, ErrTooFewShares)
			require.Nil(t, signature)
			require.ElementsMatch(t, []int{seats[0], seats[3], seats[4]}, bad)
			require.IsIncreasing(t, bad)
		}
	}
}

func TestCombineSkipsRepeatsStrangersAndEmptyShares(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 5, 1)).finish()
	all := c.shares()
	padded := append(slices.Clone(all[:3]), all[0], Share{Seat: 3}, Share{-1, all[4].Signature}, Share{5, all[4].Signature})
	_, bad, err := c.key().Combine(message, padded)
	require.ErrorIs(t, err, ErrTooFewShares)
	require.Empty(t, bad)
	c.requireSigns(append(padded, all[3]))
}

func TestCombineRefusesSharesThatCancel(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 2, 0)).finish()
	// The weights are 2 and -1, so P and 2P combine to infinity.
	g1, seats := c.key().curve.G1(), c.key().seats
	multiple := func(k int64) kyber.Point { return g1.Point().Mul(g1.Scalar().SetInt64(k), nil) }
	require.True(t, curve.IsInfinity(g1, c.key().interpolate([]kyber.Point{multiple(1), multiple(2)})))

	shares := []Share{{seats[0], curve.Encode(multiple(1))}, {seats[1], curve.Encode(multiple(2))}}
	_, bad, err := c.key().Combine(message, shares)
	require.ErrorIs(t, err, ErrTooFewShares)
	require.Equal(t, []int{0, 1}, bad)
}

func TestSharesOfAnotherEpochAreRefused(t *testing.T) {
	config := epochConfig(BN256, Exact, 4, 1)
	old := newChain(t, config).finish()
	config.Context = []byte("epoch 2")
	current := newChain(t, config).finish()

	_, bad, err := current.key().Combine(message, old.shares())
	require.ErrorIs(t, err, ErrTooFewShares)
	require.Equal(t, []int{0, 1, 2, 3}, bad)

	groupKey, err := ParseGroupKey(BN256, current.key().GroupKey())
	require.NoError(t, err)
	require.ErrorContains(t, groupKey.Verify(message, old.requireSigns(old.shares())), "does not match")
}

func TestThresholdKeyServesManyGoroutines(t *testing.T) {
	c := newChain(t, epochConfig(BN256, Exact, 4, 1)).finish()
	want := c.requireSigns(c.shares())
	shares := c.shares()
	shares[c.key().seats[0]].Signature = want
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			signature, bad, err := c.key().Combine(message, shares)
			assert.NoError(t, err)
			assert.Equal(t, want, signature)
			assert.Len(t, bad, 1)
		})
	}
	group.Wait()
}
