package consensus

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func TestAMuteLeaderIsPassedOver(t *testing.T) {
	const mute, heights = 2, 400
	s := newStage(t, 4, 2)
	lost := 0
	for c, i := s.high, 0; i < heights; i++ {
		round := uint32(0)
		for ; s.leader(c, round) == mute; round++ {
			lost++
		}
		c = s.certificate(s.child(c, round), round)
	}
	require.Positive(t, lost)
	require.LessOrEqual(t, lost, 3)
}

func TestACollectorCannotReplaceABlockAtOnceOrForFree(t *testing.T) {
	for wait, replaced := range map[time.Duration]bool{0: false, testTimeout / 4: true} {
		s := newStage(t, 16, 8)
		s.start(s.others(s.leader(s.high, 0), s.collector(0), s.collector(1))[0])
		honest, own := s.child(s.high, 0, withPayload), s.child(s.high, 1, withPayload)
		s.send(s.proposal(honest, 0))
		require.True(t, s.votedFor(honest))
		s.wait(wait)
		s.send(s.proposal(own, 1))
		require.Equal(t, replaced, s.votedFor(own))
		next := s.child(s.certificate(own, 1), 0)
		require.True(t, slices.ContainsFunc(next.Header.PassedOver, seatIs(s.collector(0))))
	}
}

// A leader may embed a certificate of either form. The faulty seats look as far ahead as the seed lets them.
func TestChoosingACertificatesFormGainsLittle(t *testing.T) {
	const n, faulty, heights = 16, 5, 20_000
	s := newStage(t, n, 8)
	turns := func(c *pb.Certificate) (count int) {
		h := &pb.Header{Seed: s.lineage(c).nextSeed(), Height: 1}
		for range beaconEvery {
			if s.epoch.Collector(h, 0) < faulty {
				count++
			}
			h = &pb.Header{Seed: lineage{parent: h}.nextSeed(), Height: 1}
		}
		return count
	}
	led, choices, parent := 0, 0, s.chain[len(s.chain)-1]
	for range heights {
		c := s.certificate(parent, 0)
		if s.leader(c, 0) < faulty {
			led++
			listed := s.listed(parent, 0, s.others()[:s.epoch.Quorum()]...)
			if !slices.Equal(s.lineage(c).nextSeed(), s.lineage(listed).nextSeed()) && turns(listed) > turns(c) {
				c, choices = listed, choices+1
			}
		}
		parent = s.child(c, 0)
	}
	t.Logf("%d of %d seats led %.1f%% of heights", faulty, n, 100*float64(led)/heights)
	require.Positive(t, choices)
	require.Less(t, float64(led)/heights, 0.335)
}

func TestASmallSuspectGainsLittleByTakingALargeOneAlong(t *testing.T) {
	s := stageUnder(t, &pb.Rules{Version: LatestVersion}, []int64{10, 20, 90, 171}, 0)
	require.Equal(t, []*pb.PassedOver{
		{Seat: 0, Until: int64(passOverFor), Earliest: int64(time.Minute)},
		{Seat: 1, Until: int64(passOverFor), Earliest: int64(30 * time.Second)},
	}, s.epoch.suspect(nil, 0, 0, 1))
	require.EqualValues(t, leastSuspension, s.epoch.suspect(nil, 0, 0, 2)[1].Earliest)
	require.Len(t, s.epoch.suspect(nil, 0, 0, 3), 1, "the chain cannot do without seat 3")
}

// Seat 0 began with 40%, holds 25% now, and is dead.
func TestAShrunkMemberIsPassedOver(t *testing.T) {
	before, after := []int64{40, 20, 20, 20}, []int64{25, 25, 25, 25}
	s := stageUnder(t, &pb.Rules{Version: LatestVersion, ListedOnly: true}, before, 0)
	admitted, _ := s.epoch.Admits(after)
	require.True(t, admitted)
	c := s.certificate(s.child(nil, 0, withPayload, func(b *pb.Block) { b.Header.PowerChanges = PowerChanges(before, after) }), 0)
	lost := 0
	for range 400 {
		round := uint32(0)
		for ; s.leader(c, round+1) == 0; round++ { // it collects, so the block survives to the next round
			lost++
		}
		c = s.certificate(s.child(c, 0), round)
	}
	require.LessOrEqual(t, lost, 10, "rounds lost in 400 heights")
}
