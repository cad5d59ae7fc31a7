package consensus

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestVotesCheckedOutsideTheMachineCount(t *testing.T) {
	s := stageUnder(t, byStake, []int64{1, 1, 1, 1}, 6)
	collector := s.collector(0)
	s.start(collector)
	b := s.child(s.high, 0)
	s.send(s.proposal(b, 0))
	for _, seat := range s.others(collector) {
		forged := s.vote(seat, b, 0)
		forged.Round++
		require.Nil(t, s.epoch.CheckVote(forged))
		require.ErrorContains(t, s.m.ReceiveChecked(s.now, "peer", &CheckedVote{forged, []byte("another epoch")}), "bad signature")
	}
	for _, seat := range s.others(collector) {
		require.NoError(t, s.m.ReceiveChecked(s.now, "peer", s.epoch.CheckVote(s.vote(seat, b, 0))))
	}
	require.Equal(t, b.Header, s.m.Status().Tip)
}
