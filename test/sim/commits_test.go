package sim_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/test/sim"
)

func TestCommitsBeforeFinalityHold(t *testing.T) {
	var early, displaced int
	for seed := *firstSeed; seed < *firstSeed+scenarios(); seed++ {
		w := sim.New(traced(sim.Config{
			Seed: seed, Seats: 4, FaultModel: consensus.Static, OneAtATime: true, Hesitant: true, EpochLength: 4,
			Stake: []sim.Stake{sim.Equal, sim.Lopsided}[seed%2], Weak: 1, ByStake: true, Swings: seed%4 == 1,
			Adversary: sim.Adversary{Corrupt: 1, Tactics: sim.VoteForAll | sim.Equivocate | sim.Replace},
		}))
		w.Links.Hold = w.HoldNews
		_, err := w.RunUntil(40*sim.Timeout, func() bool { return w.Height() >= 20 })
		require.NoError(t, err, replay(t, seed))
		e, d := w.Commits()
		early, displaced = early+e, displaced+d
	}
	t.Logf("%d commits before finality, %d precommits that gave up another block", early, displaced)
	if scenarios() >= 250 {
		require.Positive(t, early)
		require.Positive(t, displaced)
	}
}
