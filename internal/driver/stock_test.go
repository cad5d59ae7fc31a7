package driver

import (
	"math"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/charges"
)

func TestOnlyARealMirrorStopsCometBFT(t *testing.T) {
	r := rigOf(t, Target{App: newFlaky()}, nil, 1001, 1000, 999, 5)
	r.step()
	require.True(t, r.accuse(r.doubleVoteBy(1, 1, 0)))
	_, payload := r.propose()
	for want, list := range map[bool]types.EvidenceList{
		true:  charges.Mirrors(payload.Charges),
		false: {r.cometDoubleVote(3, math.MaxInt32, payload.Charges[0].Fault)},
	} {
		require.Equal(t, want, r.config.CometEvidence.CheckEvidence(list) != nil, "CometBFT's own verdict")
		require.Equal(t, want, charges.StopsCometBFT(list, r.Progress().State.ChainID, r.config.States.LoadValidators))
	}
}
