package sim_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/test/sim"
)

// scenarios is how many seeds each test here runs.
func scenarios() uint64 { return (*seeds + 3) / 4 }

// twinsConfig has epochs so short that a scenario crosses several.
func twinsConfig(seed uint64) sim.Config {
	cfg := sim.Config{
		Seed: seed, Seats: 4, Twins: 1, FaultModel: consensus.Static,
		OneAtATime: seed&1 == 1, EpochLength: []int64{2, 5}[seed>>1&1], Spares: int(seed >> 2 & 1),
	}
	if seed>>3&3 == 3 {
		cfg.Seats, cfg.FaultModel = 5, consensus.Changing
	}
	if seed>>5&3 != 0 {
		// The twins hold all the stake that they may, in one seat or in all but one.
		cfg.Twins = 1 + int(seed>>7)%(cfg.Seats-1)
		cfg.Stake, cfg.Weak, cfg.ByStake, cfg.Swings = sim.Lopsided, cfg.Twins, true, seed>>5&1 == 1
	}
	return cfg
}

// partitioned runs a network under a new partition for each round. It draws them
// all again now and then, since a round without a quorum would last for ever.
func partitioned(cfg sim.Config) (*sim.World, error) {
	w := sim.New(cfg)
	for range 6 {
		w.Links.Tamper = w.PartitionByRound(w.Rand.Uint64())
		target := w.Height() + 3
		if _, err := w.RunUntil(4*sim.Timeout, func() bool { return w.Height() >= target }); err != nil {
			return w, err
		}
	}
	return w, nil
}

func TestTwinsScenarios(t *testing.T) {
	type tally struct{ equivocations, epochChanges int }
	modes := map[bool]*tally{false: {}, true: {}}
	for seed := *firstSeed; seed < *firstSeed+scenarios(); seed++ {
		w, err := partitioned(traced(twinsConfig(seed)))
		seen := modes[w.OneAtATime]
		seen.equivocations += len(w.Evidence)
		seen.epochChanges += int(w.Nodes[1].Status().Epoch.Number() - 1)
		if err == nil {
			err = w.Recover()
		}
		require.NoError(t, err, replay(t, seed))
	}
	for oneAtATime, seen := range modes {
		t.Logf("one payload at a time %t: %+v", oneAtATime, *seen)
		if scenarios() >= 100 {
			require.Positive(t, seen.equivocations)
			require.Positive(t, seen.epochChanges)
		}
	}
}

// findFork requires that some seed ends in a fork. Starting at one known to do so saves time.
func findFork(t *testing.T, first uint64, run func(seed uint64) (*sim.World, error)) {
	t.Helper()
	const limit = 20000
	for seed := first; seed < first+limit; seed++ {
		if _, err := run(seed); errors.Is(err, sim.ErrFork) {
			t.Logf("seed %d: %v", seed, err)
			return
		}
	}
	t.Fatalf("no fork in %d seeds", limit)
}

func TestOneTwinTooManyForks(t *testing.T) {
	findFork(t, 371, func(seed uint64) (*sim.World, error) {
		cfg := twinsConfig(seed)
		cfg.Stake, cfg.Twins = sim.Equal, 2
		return partitioned(cfg)
	})
}

// heldBack runs a network with one corrupt member, in which certificates spread late.
func heldBack(seed uint64, seats int, model consensus.FaultModel, changing bool) (*sim.World, error) {
	adversary := sim.Adversary{Corrupt: 1, Changing: changing, Tactics: sim.VoteForAll | sim.Equivocate}
	if !changing {
		adversary.Tactics |= sim.Relabel
	}
	w := sim.New(traced(sim.Config{Seed: seed, Seats: seats, FaultModel: model, Adversary: adversary}))
	w.Links.Hold = w.HoldNews
	return w, w.Run(40 * sim.Timeout)
}

func TestHeldBackCertificates(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+scenarios(); seed++ {
		_, err := heldBack(seed, 4, consensus.Static, false)
		require.NoError(t, err, replay(t, seed))
	}
}

func TestHeldBackCertificatesUnderSwingingStake(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+scenarios(); seed++ {
		weak := 1 + int(seed%3)
		w := sim.New(traced(sim.Config{
			Seed: seed, Seats: 5, FaultModel: consensus.Static, Stake: sim.Lopsided, Weak: weak, ByStake: true, Swings: true,
			Adversary: sim.Adversary{Corrupt: weak, Tactics: sim.VoteForAll | sim.Equivocate},
		}))
		w.Links.Hold = w.HoldNews
		_, err := w.RunUntil(40*sim.Timeout, func() bool { return w.Height() >= 20 })
		require.NoError(t, err, replay(t, seed))
	}
}

func TestChangingHonestyForksFourSeats(t *testing.T) {
	findFork(t, 3974, func(seed uint64) (*sim.World, error) { return heldBack(seed, 4, consensus.Static, true) })
}

func TestChangingHonestyDoesNotForkFiveSeats(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+scenarios(); seed++ {
		_, err := heldBack(seed, 5, consensus.Changing, true)
		require.NoError(t, err, replay(t, seed))
	}
}

func TestEachTacticLeavesTheChainLive(t *testing.T) {
	for tactic := sim.Tactic(1); tactic < sim.AllTactics; tactic <<= 1 {
		for _, changing := range []bool{false, true} {
			t.Run(fmt.Sprintf("%v changing %t", tactic, changing), func(t *testing.T) {
				w := sim.New(sim.Config{
					Seed: 7, Seats: 9, FaultModel: consensus.Changing, EpochLength: 20,
					Adversary: sim.Adversary{Corrupt: 2, Changing: changing, Tactics: tactic | sim.Half},
				})
				reach(t, w, time.Hour, func() bool { return w.Lowest() >= 50 })
			})
		}
	}
}
