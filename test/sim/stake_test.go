package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/test/sim"
)

func TestStakeDecidesWhetherTheChainGoesOn(t *testing.T) {
	// By rank, the first of 16 holds 29.6%, the second 14.8%, the last eight 19.6%, and the last eleven 32.5%.
	for _, c := range []struct {
		model    consensus.FaultModel
		from, to int
		goesOn   bool
	}{
		{consensus.Static, 5, 16, true},
		{consensus.Static, 4, 16, false},
		{consensus.Static, 0, 1, true},
		{consensus.Static, 0, 2, false},
		{consensus.Changing, 8, 16, true},
		{consensus.Changing, 5, 16, false},
		{consensus.Changing, 0, 1, false},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			w := keyed(t, sim.Config{Seed: 1, Seats: 16, FaultModel: c.model, Stake: sim.ByRank, ByStake: true})
			for _, n := range w.Nodes[c.from:c.to] {
				n.Crash(false)
			}
			target := w.Height() + 20
			wentOn, err := w.RunUntil(5*time.Minute, func() bool { return w.Height() >= target })
			require.NoError(t, err)
			require.Equal(t, c.goesOn, wentOn)
			require.True(t, c.goesOn || w.Height() <= target-19, "only votes already sent may still count")
			w.Heal()
			advance(t, w, 20)
		})
	}
}

func TestDelegationsCostNeitherAKeyNorARound(t *testing.T) {
	w := keyed(t, sim.Config{Seed: 2, Seats: 16, FaultModel: consensus.Static, Stake: sim.ByRank, ByStake: true, Swings: true})
	start := w.Height()
	advance(t, w, 200)
	for _, f := range w.Nodes[0].Finals()[start:] {
		require.NotEmpty(t, f.Block.Header.PowerChanges)
		require.NotEmpty(t, f.Proof.Certificate.ThresholdSignature)
		require.Zero(t, f.Proof.Certificate.Round)
		require.EqualValues(t, 1, f.Epoch.Number())
	}
}

func TestLeadersAreDrawnByStake(t *testing.T) {
	w := keyed(t, sim.Config{Seed: 3, Seats: 4, FaultModel: consensus.Static, Stake: sim.ByRank, ByStake: true})
	advance(t, w, 3000)
	for validator, share := range []float64{0.48, 0.24, 0.16, 0.12} {
		require.InDelta(t, share, float64(w.Led(validator))/float64(w.Height()), 0.04)
	}
}

func TestListedOnlyMakesNoKey(t *testing.T) {
	w := sim.New(sim.Config{Seed: 4, Seats: 7, FaultModel: consensus.Static, Stake: sim.ByRank, ListedOnly: true, EpochLength: 20})
	advance(t, w, 60)
	for _, f := range w.Nodes[0].Finals() {
		require.NotEmpty(t, f.Proof.Certificate.Listed)
		require.Empty(t, f.Block.Body.GetContributions())
	}
}

func TestAChainUpgradesAtAnEpochsEnd(t *testing.T) {
	w := sim.New(sim.Config{Seed: 5, Seats: 7, FaultModel: consensus.Static, Stake: sim.ByRank, Upgrades: true, EpochLength: 20})
	late := w.Nodes[6]
	late.Crash(true)
	advance(t, w, 30)
	// Three of seven seats are down, which only version 2 survives.
	w.Nodes[4].Crash(false)
	w.Nodes[5].Crash(false)
	advance(t, w, 30)
	late.Start()
	reach(t, w, time.Minute, func() bool { return late.Height() >= 60 })
	for _, f := range late.Finals() {
		require.EqualValues(t, min(f.Block.Header.Epoch, consensus.LatestVersion), f.Block.Header.Version)
	}
}
