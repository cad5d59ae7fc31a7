package guard_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

var searchRounds = flag.Uint("rounds", 4, "how many rounds the exhaustive search covers, at most 5")

func (t timeline) String() string {
	text := "certificates"
	for _, c := range t {
		text += fmt.Sprintf(" %c/%d", 'A'+c.block, c.round)
	}
	return text
}

// decisions returns the ways in which a certified rival can be decided: by a certified child, or by a commit.
func (c committee) decisions(t timeline, rival int) []goals {
	var ways []goals
	for round := range uint32(childRounds) {
		ways = append(ways, t.childGoal(rival, round))
	}
	if c.commits != nil {
		ways = append(ways, t.commitGoal(rival))
	}
	return ways
}

// forks reports whether both rivals can be decided.
func (c committee) forks(t timeline, honest []goals) bool {
	for a := range t {
		for b := range t {
			if t[a].block >= t[b].block {
				continue
			}
			for _, first := range c.decisions(t, a) {
				if slices.ContainsFunc(c.decisions(t, b), func(second goals) bool { return c.canServe(t, honest, t.rivalGoals()|first|second) }) {
					return true
				}
			}
		}
	}
	return false
}

type finding struct {
	fork timeline
	// timelines counts those that can happen, and contested those in which both rivals
	// are certified and one can become final.
	timelines, contested int
}

// search tries every timeline, shortest first. By symmetry the first certificate is for A.
func (m *model) search(c committee) finding {
	var found finding
	for queue := []timeline{nil}; len(queue) > 0; queue = queue[1:] {
		for _, next := range m.certs() {
			t := append(slices.Clone(queue[0]), next)
			if t[0].block != 0 || slices.Contains(queue[0], next) {
				continue
			}
			honest := m.outcomes(t)
			if !c.canServe(t, honest, t.rivalGoals()) {
				continue
			}
			if c.forks(t, honest) {
				return finding{fork: t}
			}
			found.timelines++
			if next.block == 1 && c.canServe(t, honest, t.rivalGoals()|t.childGoal(len(t)-1, 0)) {
				found.contested++
			}
			queue = append(queue, t)
		}
	}
	return found
}

func testModel(t *testing.T) *model {
	t.Helper()
	require.LessOrEqual(t, *searchRounds, uint(5))
	key := ed25519.GenPrivKeyFromSecret(nil).PubKey()
	members := []*pb.Member{{KeyType: key.Type(), Key: key.Bytes(), Power: 1}}
	epoch, err := consensus.NewEpoch(consensus.Chain{ID: "search", Scheme: consensus.BLS{}}, consensus.Origin(members, 0, 0, nil))
	require.NoError(t, err)
	return newModel(epoch, uint32(*searchRounds))
}

func TestExhaustiveSearch(t *testing.T) {
	m := testModel(t)
	safe := func(t *testing.T, c committee) {
		found := m.search(c)
		require.Nil(t, found.fork, "fork in %v after %v", c, found.fork)
		require.Positive(t, found.contested, "the search reached nothing of interest")
		t.Logf("%v: %d timelines, %d contested", c, found.timelines, found.contested)
	}
	t.Run("static", func(t *testing.T) {
		for _, n := range []int{4, 5, 7} {
			safe(t, seats(n, consensus.Static.Faults(n), 0))
		}
	})
	t.Run("changing", func(t *testing.T) {
		for _, n := range []int{4, 5, 9} {
			f := consensus.Changing.Faults(n)
			for turned := range f + 1 {
				safe(t, seats(n, f, turned))
			}
		}
	})
	t.Run("stake", func(t *testing.T) {
		for _, c := range unevenCommittees(t) {
			safe(t, c)
		}
	})
	t.Run("over a third forks", func(t *testing.T) {
		powers := []int64{4, 2, 2, 1, 1}
		require.NotNil(t, m.search(weighted(t, 3, [3][]int64{powers, powers, powers}, []int{0}, []int{0})).fork)
	})
	t.Run("commits by stake beside certificates by seats fork", func(t *testing.T) {
		powers := []int64{97, 1, 1, 1}
		c := seats(4, 1, 0)
		c.rivals.faulty, c.children.faulty = nil, nil
		c.commits = weighted(t, 3, [3][]int64{powers, powers, powers}, nil, nil).commits
		require.NotNil(t, m.search(c).fork)
	})
	t.Run("changing honesty forks below 4f+1", func(t *testing.T) {
		for _, c := range []committee{seats(4, 1, 1), seats(7, 2, 1), seats(8, 2, 2)} {
			found := m.search(c)
			require.NotNil(t, found.fork, "%v", c)
			t.Logf("%v: both rivals are final after %v", c, found.fork)
		}
	})
	t.Logf("%d saved states, %d states of a validator within timelines", len(m.states), m.explored)
}
