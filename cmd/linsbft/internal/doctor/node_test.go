package doctor

import (
	"strings"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/rpcresult"
)

func TestAToleranceOfZeroMeansTheDefault(t *testing.T) {
	var report strings.Builder
	e := &exam{conf: cfg.DefaultConfig(), out: &report}
	e.conf.Consensus.BlockTimeTolerance = 0
	e.checkClock(rpcresult.Machine{ClockSamples: 3, ClockAhead: -2 * time.Minute})
	require.Equal(t, 1, e.problems)
	require.Contains(t, report.String(), "2m0s behind the other validators'. Past 1m0s it votes for nothing")
}
