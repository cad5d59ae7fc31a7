package crypto

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/drand/kyber"
	"github.com/stretchr/testify/require"
)

// view is what corrupt members know of a DKG, as linear forms in the honest
// dealers' values: one coefficient for each row of each.
type view struct {
	*attempt
	honestDealers []int
	// basis is in echelon form, by the index of each form's leading coefficient.
	basis map[int][]kyber.Scalar
}

// newView gives the corrupt seats all that each honest dealer sends them.
func newView(a *attempt, corrupt uint) *view {
	v := &view{attempt: a, basis: map[int][]kyber.Scalar{}}
	for _, dealt := range a.qualified() {
		if corrupt>>a.seats[dealt.dealer]&1 == 0 {
			v.honestDealers = append(v.honestDealers, dealt.dealer)
		}
	}
	for _, dealer := range v.honestDealers {
		for _, seat := range seatsIn(corrupt) {
			v.learn(seat, dealer)
		}
	}
	return v
}

func (v *view) form(coefficient func(dealer, row int) kyber.Scalar) (form []kyber.Scalar) {
	for _, dealer := range v.honestDealers {
		for _, row := range v.run(dealer) {
			form = append(form, coefficient(dealer, row).Clone())
		}
	}
	return form
}

// shares returns the forms of a seat's shares, summed over some dealers.
func (v *view) shares(seat int, dealers ...int) (forms [][]kyber.Scalar) {
	for column := v.firstColumn[v.positions[seat]]; column < v.firstColumn[v.positions[seat]+1]; column++ {
		forms = append(forms, v.form(func(dealer, row int) kyber.Scalar {
			if slices.Contains(dealers, dealer) && v.matrix.Shape().Covers(row, column) {
				return v.matrix.Entry(row, column)
			}
			return v.curve.G2().Scalar().Zero()
		}))
	}
	return forms
}

// reduce takes what is known out of a form. It returns the index of the leading
// coefficient that is left, or -1 if the whole form is known.
func (v *view) reduce(form []kyber.Scalar) int {
	zero, term := v.curve.G2().Scalar().Zero(), v.curve.G2().Scalar()
	for i := range form {
		if form[i].Equal(zero) {
			continue
		}
		known := v.basis[i]
		if known == nil {
			return i
		}
		factor := v.curve.G2().Scalar().Div(form[i], known[i])
		for k := i; k < len(form); k++ {
			form[k].Sub(form[k], term.Mul(factor, known[k]))
		}
	}
	return -1
}

func (v *view) learn(seat int, dealers ...int) {
	for _, form := range v.shares(seat, dealers...) {
		if leading := v.reduce(form); leading >= 0 {
			v.basis[leading] = form
		}
	}
}

func (v *view) knowsSecret() bool {
	target := v.matrix.Target()
	return v.reduce(v.form(func(_, row int) kyber.Scalar { return target[row] })) < 0
}

// leastDealers returns an attempt with as few honest dealers as the DKG's own rule
// accepts, once all the corrupt seats have dealt.
func leastDealers(random *rand.Rand, c *committee, corrupt uint) *attempt {
	a := newAttempt(c, 0, make([]kyber.Point, len(c.seats)))
	for position := range c.seats {
		a.dealings[position] = &dealing{dealer: position, run: c.run(position)}
	}
	for _, position := range random.Perm(len(c.seats)) {
		if dealt := a.dealings[position]; corrupt>>c.seats[position]&1 == 0 {
			if a.dealings[position] = nil; !a.enoughDealers() {
				a.dealings[position] = dealt
			}
		}
	}
	return a
}

func committeeOf(t *testing.T, a *Allotment) *committee {
	config := epochConfig(BN256, Exact, len(a.stakes), (len(a.stakes)-1)/a.divisor)
	config.Allotment = a
	return startDKG(t, config).attempt.committee
}

// Any set within the faulty bound learns no other share, and gets the secret
// exactly when it and the honest signers hold the threshold, and so a quorum.
func TestFaultyStakeLearnsOnlyItsOwnShares(t *testing.T) {
	t.Parallel()
	views := 0
	forAllotments(t, []int{4, 5, 7}, *stakeSeeds, func(t *testing.T, random *rand.Rand, a *Allotment) {
		c, n := committeeOf(t, a), len(a.stakes)
		for _, powers := range [][]int64{a.stakes, moved(random, a.stakes)} {
			for corrupt := range uint(1) << n {
				// A set that can grow knows less than one that cannot.
				grows := func(seat int) bool { return corrupt>>seat&1 == 0 && mayBeFaulty(a, powers, corrupt|1<<seat) }
				if !a.Holds(powers) || !mayBeFaulty(a, powers, corrupt) || slices.ContainsFunc(sequence(n), grows) {
					continue
				}
				views++
				v, honest := newView(leastDealers(random, c, corrupt), corrupt), seatsIn((1<<n-1)&^corrupt)
				for _, seat := range honest {
					for _, share := range v.shares(seat, v.honestDealers...) {
						require.GreaterOrEqual(t, v.reduce(share), 0, "%v to %v, corrupt %b", a.stakes, powers, corrupt)
					}
				}
				random.Shuffle(len(honest), func(i, j int) { honest[i], honest[j] = honest[j], honest[i] })
				signers := corrupt
				for ; sumOf(a.shares, signers) < a.Threshold(); signers, honest = signers|1<<honest[0], honest[1:] {
					require.False(t, v.knowsSecret(), "%v to %v, corrupt %b, signers %b", a.stakes, powers, corrupt, signers)
					v.learn(honest[0], v.honestDealers...)
				}
				require.True(t, v.knowsSecret())
				require.True(t, isQuorum(a, powers, signers))
			}
		}
	})
	t.Logf("%d views", views)
	require.Greater(t, views, 50**stakeSeeds)
}
