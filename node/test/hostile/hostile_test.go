// Package hostile runs whole nodes on loopback against one faulty seat, which
// holds a real key and sends mutations of valid messages.
//
// A seed fixes the order of the mutations and their choices. It does not fix the
// keys or the timing, so a failure may take a few runs of its seed to come back.
package hostile

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/network"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 2, "how many seeds to run in each mode")
	patience  = flag.Duration("patience", 3*time.Minute, "the time for one mutation, far above what any needs")
	chosen    = flag.String("mutations", "", "run all mutations whose names match this, even the costly ones: . for all")
)

// epochLengths is by seed. A leader whose round fails leads no more in its epoch, so short epochs
// are quick. In long ones most blocks have threshold certificates.
var epochLengths = []int64{40, 8, 8, 16}

// maxBlockBytes is above both the default evidence.max_bytes and what a node takes unasked.
const maxBlockBytes = 5 << 18

// mutation is one way for the seat to misbehave. run returns once the honest nodes have reacted as they must.
type mutation struct {
	name string
	// only names the mode that has such a message, unless both do.
	only home.Mode
	// costly ones take seconds.
	costly bool
	// inEachMode ones are never left to the other mode.
	inEachMode bool
	// before, if set, prepares the chain.
	before, run func(*episode)
}

// choose returns the mutations of a mode that the flag names. Without the flag it returns the cheap ones that are dealt.
func choose(t *testing.T, all []mutation, mode home.Mode, dealt func(index int) bool) (list []mutation) {
	names, err := regexp.Compile(*chosen)
	require.NoError(t, err)
	for i, m := range all {
		if (m.only == "" || m.only == mode) && names.MatchString(m.name) && (*chosen != "" || !m.costly && dealt(i)) {
			list = append(list, m)
		}
	}
	if len(list) == 0 {
		t.Skip("it has none of the mutations")
	}
	return list
}

func inBothModes(t *testing.T, seed uint64, test func(*testing.T, home.Mode)) {
	for _, mode := range []home.Mode{home.Compatible, home.Pipelined} {
		t.Run(fmt.Sprintf("%s/seed=%d", mode, seed), func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}

func TestOneFaultySeatDoesNoHarm(t *testing.T) {
	t.Parallel()
	all := slices.Concat(blockMutations, evidenceMutations, voteMutations, scrambleMutations)
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		inBothModes(t, seed, func(t *testing.T, mode home.Mode) {
			// Two seeds in a row run each mutation once, most in only one of the modes.
			mutations := choose(t, all, mode, func(i int) bool {
				turn := uint64(i) + seed
				return turn%2 == 0 && (all[i].only != "" || all[i].inEachMode || (turn%8 == 0) == (mode == home.Compatible))
			})
			g := newGame(t, seed, setting{
				mode: mode, epochLength: epochLengths[seed%uint64(len(epochLengths))], maxBlockBytes: maxBlockBytes, timeout: 200 * time.Millisecond,
			})
			g.playAll(mutations)
			g.play("scrambled answers to a late node", misleadLateNode)
			g.play("the seat leaves", (*episode).leave, (*episode).commit)
			g.play("a late node syncs", syncLateNode)
		})
	}
}

func TestBlocksAtTheLimitsReachALateNode(t *testing.T) {
	t.Parallel()
	inBothModes(t, *firstSeed, func(t *testing.T, mode home.Mode) {
		mutations := choose(t, largeMutations, mode, func(int) bool { return true })
		s := setting{mode: mode, epochLength: 8, maxBlockBytes: maxBlockBytes, timeout: time.Second}
		if slices.ContainsFunc(mutations, func(m mutation) bool { return m.costly }) {
			s.maxBlockBytes += 2 * limits.MaxTxs // an empty transaction takes two bytes
			s.timeout += limits.MaxTxs * 4 * time.Microsecond
		}
		g := newGame(t, *firstSeed, s)
		g.playAll(mutations)
		g.play("a late node syncs", syncLateNode)
	})
}

// game is one chain with its faulty seat.
type game struct {
	*seat
	rand *rand.Rand
}

func newGame(t *testing.T, seed uint64, s setting) game {
	c := newCluster(t, s)
	for _, i := range honest {
		c.start(i, honest[:i]...)
	}
	c.start(faulty)
	g := game{newSeat(c), rand.New(rand.NewPCG(seed, 0))}
	g.play("the start", (*episode).commit)
	return g
}

func (g game) playAll(mutations []mutation) {
	for _, i := range g.rand.Perm(len(mutations)) {
		g.play(mutations[i].name, mutations[i].before, mutations[i].run, (*episode).commit)
	}
}

// play gives each episode a generator of its own, so that one that tries again does not change the next.
func (g game) play(name string, steps ...func(*episode)) {
	began := time.Now()
	defer func() {
		g.t.Logf("%s: height %d after %v", name, g.judge.now().height(), time.Since(began).Round(time.Millisecond))
	}()
	e := &episode{seat: g.seat, name: name, rand: rand.New(rand.NewPCG(g.rand.Uint64(), 0)), deadline: began.Add(*patience)}
	for _, step := range steps {
		if step != nil {
			e.await("the seat's links", e.connected)
			step(e)
		}
	}
	g.check()
}

// misleadLateNode makes the seat a new node's only peer.
func misleadLateNode(e *episode) {
	e.start(late)
	e.locked(func() {
		e.reaches = []int{late}
		e.holds = func(m message) bool { return m.to == late && m.packet.GetConsensus().GetChain() != nil }
	})
	// A change may be harmless. The node then has its blocks, and asks no more.
	synced := func() bool { return e.judge.now().heights[late] > 0 }
	for i := 0; i < 3 && !synced(); i++ {
		// Each answer comes under a new id, since the node stops asking a peer that has failed it.
		e.rejoin()
		e.await("a request for blocks", func() bool { return len(e.held) > 0 || synced() })
		for len(e.held) > 0 {
			e.send(network.Sync, scramble(e.rand, (<-e.held).body), late)
		}
		e.await("an answer to leave", func() bool { return e.front.Load().PeerBacklog(e.judge.ids[late], network.Sync) == 0 })
	}
	e.members[late].stop()
	e.locked(func() { e.reaches, e.holds = honest, nil })
	e.rejoin()
}

// syncLateNode requires the honest nodes to serve everything that they have accepted.
func syncLateNode(e *episode) {
	target := e.judge.now().height()
	e.start(late, honest...)
	e.await("the late node", func() bool { return e.judge.now().heights[late] >= target })
}
