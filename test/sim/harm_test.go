package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/test/sim"
)

type progress struct {
	heights, led uint64
	longestGap   time.Duration
}

// tenMinutes runs a chain whose first validator plays a tactic, on links of up to 100 ms.
func tenMinutes(t *testing.T, cfg sim.Config, tactic sim.Tactic) progress {
	t.Helper()
	cfg.FaultModel, cfg.OneAtATime, cfg.ByStake, cfg.Adversary = consensus.Static, true, true, sim.Adversary{Corrupt: 1}
	w := keyed(t, cfg)
	w.Links.MaxDelay, w.Adversary.Tactics = 100*time.Millisecond, tactic
	var p progress
	start, ledBefore, last, lastAt := w.Height(), w.Led(0), w.Height(), w.Now
	_, err := w.RunUntil(10*time.Minute, func() bool {
		if w.Height() != last {
			p.longestGap, last, lastAt = max(p.longestGap, w.Now.Sub(lastAt)), w.Height(), w.Now
		}
		return false
	})
	require.NoError(t, err)
	p.heights, p.led, p.longestGap = w.Height()-start, w.Led(0)-ledBefore, max(p.longestGap, w.Now.Sub(lastAt))
	return p
}

func TestOneFaultySeatCostsLittle(t *testing.T) {
	for _, n := range []int{16, 100, 180} {
		if n > *largest {
			break
		}
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			cfg := sim.Config{Seed: *firstSeed, Seats: n, Stake: sim.Equal}
			usual := tenMinutes(t, cfg, 0)
			for tactic := sim.Tactic(1); tactic < sim.AllTactics; tactic <<= 1 {
				t.Run(tactic.String(), func(t *testing.T) {
					p := tenMinutes(t, cfg, tactic)
					t.Logf("%.1f%% of %d heights, longest gap %v, led %.2f%%", 100*float64(p.heights)/float64(usual.heights),
						usual.heights, p.longestGap.Round(100*time.Millisecond), 100*float64(p.led)/float64(p.heights))
					require.LessOrEqual(t, p.longestGap, 3*sim.Timeout)
					require.GreaterOrEqual(t, p.heights, usual.heights*8/10)
					requireNoMoreThanShare(t, p.led, p.heights, 1/float64(n))
				})
			}
		})
	}
}

// requireNoMoreThanShare allows four standard deviations of a fair draw.
func requireNoMoreThanShare(t *testing.T, led, heights uint64, share float64) {
	t.Helper()
	mean := share * float64(heights)
	excess := float64(led) - mean
	require.False(t, excess > 0 && excess*excess > 16*mean*(1-share), "led %d of %d heights with a share of %.3f", led, heights, share)
}
