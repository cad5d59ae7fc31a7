package driver

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/schedule"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// inVersion1 starts a chain as a build from before version 2 did.
func inVersion1(t *testing.T, pipelined bool, powers ...int64) *rig {
	return rigOf(t, inMemory(), func(c *Config) { c.Pipelined, c.Rules, c.MaxValidators = pipelined, pb.Rules{}, 2 }, powers...)
}

func (r *rig) upgrade() {
	r.config.Rules, r.config.BeginsInVersion1 = byStake(), r.config.Pipelined
	r.config.Rules.BySeats = r.config.Pipelined
	require.NoError(r.t, r.restart(r.target))
}

func TestAVersion1ChainUpgradesAtOnce(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		r := inVersion1(t, pipelined, 97, 2, 1)
		first := r.epoch.Record()
		r.commit("a=1")
		r.carry()
		require.Nil(t, r.closing())
		begun, payload := r.propose("b=2")

		r.config.WantListed = true
		r.upgrade()
		require.EqualValues(t, consensus.Version, r.Progress().OriginVersion)
		again, err := r.OriginRecord("params")
		require.NoError(t, err)
		require.Equal(t, first, again)
		require.NoError(t, r.judge(begun, payload), "a block from before the stop may have to be finished")
		require.NoError(t, r.finalize(begun, payload))

		_, payload, err = r.Build(t.Context(), r.branch())
		require.NoError(t, err)
		require.Nil(t, payload, "a leader adds no more")
		r.config.WantListed = false
		r.nextEpoch()
		require.Equal(t, r.config.Rules, r.epoch.Rules())
		require.Len(t, r.epoch.Committee(), map[bool]int{true: 2, false: 3}[pipelined])
		require.EqualValues(t, 3, r.commit("c=3").Height)
	})
}

func TestTheUpgradeNeedsNoTransactionAndPassesAHaltHeight(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		r := inVersion1(t, pipelined, 10)
		r.config.Consensus.CreateEmptyBlocks, r.config.HaltHeight = false, 1
		r.upgrade()
		require.Nil(t, r.closing(), "an epoch takes one payload")
		r.commit()
		r.carry()
		due, _ := r.Due(time.Now(), r.branch())
		require.True(t, due)
		r.nextEpoch()
		require.EqualValues(t, consensus.LatestVersion, r.epoch.Version())
		due, _ = r.Due(time.Now(), r.branch())
		require.False(t, due)
	})
}

func TestAnOldPipelinedGenesisAlwaysBeginsInVersion1(t *testing.T) {
	r := rigOf(t, inMemory(), func(c *Config) { c.Pipelined, c.BeginsInVersion1 = true, true }, 10)
	require.Equal(t, inVersion1(t, true, 10).epoch.Record(), r.epoch.Record())
}

func TestListedCertificatesComeWhenVotersWantThem(t *testing.T) {
	wanting := func(c *Config) { c.WantListed = true }
	leader, ally, other := rigOf(t, inMemory(), wanting, 10), rigOf(t, inMemory(), wanting, 10), rigOf(t, inMemory(), nil, 10)
	require.Equal(t, other.epoch.Record(), leader.epoch.Record(), "the origin does not depend on the wish")
	for _, r := range []*rig{leader, ally, other} {
		r.commit()
		r.carry()
	}
	header := leader.closing()
	require.True(t, header.NextRules.ListedOnly)
	require.ErrorContains(t, other.judge(header, nil), "does not want the rules")
	require.NoError(t, ally.judge(header, nil))

	// It failed, and neither tries again soon.
	for _, r := range []*rig{leader, ally} {
		require.Nil(t, r.closing())
		r.commit()
	}
	require.NoError(t, leader.restart(leader.target))
	leader.nextEpoch()
	require.True(t, leader.epoch.Rules().ListedOnly)
	leader.commit()

	leader.config.WantListed = false
	require.NoError(t, leader.restart(leader.target))
	leader.nextEpoch()
	require.Equal(t, byStake(), leader.epoch.Rules())
}

func TestAWishForOtherRulesHoldsUpNoOrdinaryClose(t *testing.T) {
	r := rigOf(t, inMemory(), func(c *Config) { c.WantListed, c.EpochLength = true, 1 }, 10)
	r.commit()
	r.carry()
	header := r.closing()
	header.NextRules.EvenLeaders = true
	require.ErrorContains(t, r.judge(header, nil), "does not want the rules")
	header.NextRules = nil
	require.ErrorContains(t, r.judge(header, nil), "does not want the rules")
	r.nextEpoch()
	require.Equal(t, byStake(), r.epoch.Rules())
}

func TestAChangeOfRulesIsTriedEverMoreRarely(t *testing.T) {
	r := newRig(t, false, inMemory())
	r.commit()
	r.carry()
	closer, start := schedule.NewCloser(r.bounds, byStake(), true), time.Now()
	var tries []int
	for minute := range 24 * 60 {
		if _, rules := closer.Close(start.Add(time.Duration(minute)*time.Minute), r.branch(), r.Progress()); rules != nil {
			tries = append(tries, minute)
		}
	}
	require.Equal(t, []int{0, 10, 30, 70, 150, 310, 630, 1110}, tries)
}
