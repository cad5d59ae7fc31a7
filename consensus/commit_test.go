package consensus

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// A payload is certified in round 3, and a closing block displaces it in round 4.
func TestSpentRoundsCountAClosingBlock(t *testing.T) {
	s := stageUnder(t, byStake, []int64{1, 1, 1, 1}, 6)
	payload := s.child(s.high, 3, withPayload)
	closing := s.child(s.high, 4, func(b *pb.Block) { b.Header.NextCommittee, b.Header.NextRules = s.epoch.Committee(), byStake })
	child := s.child(s.certificate(closing, 4), 0)
	next, err := s.epoch.after(&pb.FinalityProof{Header: closing.Header, Child: child.Header, Certificate: s.certificate(child, 0)})
	require.NoError(t, err)
	require.Greater(t, next.nextSpentRounds(lineage{parent: closing.Header}), payload.Header.SpentRounds+3,
		"round 0 of the new epoch must lie above the displaced payload's round")
}

func TestRivalsSpendTheSameRoundsWhicheverCertificateTheyEmbed(t *testing.T) {
	s := stageUnder(t, byStake, []int64{1, 1, 1, 1}, 6)
	carrier := s.chain[5]
	early, late := s.child(s.certificate(carrier, 0), 0, withPayload), s.child(s.certificate(carrier, 9), 0, withPayload)
	require.Equal(t, early.Header.SpentRounds, late.Header.SpentRounds)
	require.Equal(t, carrier.Header.SpentRounds+roundsPerHeight, late.Header.SpentRounds)
}
