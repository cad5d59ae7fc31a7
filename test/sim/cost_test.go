package sim_test

import (
	"flag"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/test/sim"
)

var largest = flag.Int("largest", 64, "the largest committee whose costs are measured, up to 1024")

// perValidator returns the messages and bytes of an ordinary block, for each validator.
func perValidator(t *testing.T, cfg sim.Config) (messages, bytes float64) {
	t.Helper()
	const blocks = 10
	w := keyed(t, cfg)
	sent, sentBytes := w.Sent, w.SentBytes
	advance(t, w, blocks)
	require.NotEmpty(t, w.Nodes[0].Status().Certificate.ThresholdSignature)
	count := float64(blocks * cfg.Seats)
	return float64(w.Sent-sent) / count, float64(w.SentBytes-sentBytes) / count
}

func TestBytesPerValidatorAreFlat(t *testing.T) {
	t.Run("equal", func(t *testing.T) { requireFlatBytes(t, sim.Config{FaultModel: consensus.Changing, Stake: sim.Equal}) })
	t.Run("by rank", func(t *testing.T) {
		requireFlatBytes(t, sim.Config{FaultModel: consensus.Static, Stake: sim.ByRank, ByStake: true})
	})
}

func requireFlatBytes(t *testing.T, cfg sim.Config) {
	t.Helper()
	cfg.Seed, cfg.Seats, cfg.RealCrypto = 1, 16, true
	_, real16 := perValidator(t, cfg)
	cfg.RealCrypto = false
	for ; cfg.Seats <= *largest; cfg.Seats *= 2 {
		messages, bytes := perValidator(t, cfg)
		t.Logf("n=%d: %.2f messages and %.0f bytes per validator and block", cfg.Seats, messages, bytes)
		// A node sends itself nothing, which saves a sixteenth at n=16.
		require.InEpsilon(t, real16, bytes, 0.1, "real keys take %.0f bytes at n=16", real16)
	}
}
