package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/test/sim"
)

// progress is what the last validator, who is honest, saw.
type progress struct {
	heights, led uint64
	longestGap   time.Duration
	// share is the faulty members' part of the stake.
	share float64
}

// tenMinutes runs a chain whose first validators follow a script, on links of up to 100 ms.
func tenMinutes(t *testing.T, cfg sim.Config, corrupt int, script func(*sim.World)) (p progress) {
	t.Helper()
	cfg.Seed, cfg.FaultModel, cfg.OneAtATime, cfg.ByStake = *firstSeed, consensus.Static, true, true
	cfg.Adversary = sim.Adversary{Corrupt: corrupt}
	w := keyed(t, cfg)
	w.Links.MaxDelay = 100 * time.Millisecond
	script(w)
	led := func() (sum uint64) {
		for v := range corrupt {
			sum += w.Led(v)
		}
		return sum
	}
	honest := w.Nodes[cfg.Seats-1]
	start, ledBefore, last, lastAt := honest.Height(), led(), honest.Height(), w.Now
	_, err := w.RunUntil(10*time.Minute, func() bool {
		if honest.Height() != last {
			p.longestGap, last, lastAt = max(p.longestGap, w.Now.Sub(lastAt)), honest.Height(), w.Now
		}
		return false
	})
	require.NoError(t, err)
	p.heights, p.led, p.longestGap = honest.Height()-start, led()-ledBefore, max(p.longestGap, w.Now.Sub(lastAt))
	q := honest.Status().Quorum
	p.share = float64(q.Held(func(seat int) bool { return seat < corrupt })) / float64(q.Total())
	return p
}

type play struct {
	name   string
	script func(*sim.World)
}

func playOf(tactic sim.Tactic) play {
	return play{tactic.String(), func(w *sim.World) { w.Adversary.Tactics = tactic }}
}

// eachPlay checks that faulty members lead no more than their share, and passes on what else happened.
func eachPlay(t *testing.T, cfg sim.Config, corrupt int, plays []play, check func(t *testing.T, p, usual progress)) {
	t.Helper()
	usual := tenMinutes(t, cfg, 0, func(*sim.World) {})
	for _, play := range plays {
		t.Run(play.name, func(t *testing.T) {
			p := tenMinutes(t, cfg, corrupt, play.script)
			t.Logf("%s: %.1f%% of %d heights, longest gap %v, led %.2f%% with %.2f%% of the stake", t.Name(),
				100*float64(p.heights)/float64(usual.heights), usual.heights, p.longestGap.Round(100*time.Millisecond),
				100*float64(p.led)/float64(p.heights), 100*p.share)
			mean := p.share * float64(p.heights)
			excess := float64(p.led) - mean
			require.False(t, excess > 0 && excess*excess > 16*mean*(1-p.share), "over four standard deviations above a fair draw")
			check(t, p, usual)
		})
	}
}

func costsLittle(t *testing.T, p, usual progress) {
	t.Helper()
	require.LessOrEqual(t, p.longestGap, 3*sim.Timeout)
	require.GreaterOrEqual(t, p.heights, usual.heights*8/10)
}

func TestOneFaultySeatCostsLittle(t *testing.T) {
	plays := []play{{"frame", frame}, {"stretch", stretch}, {"mute and blocked", muteAndBlocked}}
	for tactic := sim.Tactic(1); tactic < sim.AllTactics; tactic <<= 1 {
		plays = append(plays, playOf(tactic))
	}
	for _, n := range []int{16, 100, 180} {
		if n <= *largest {
			t.Run(fmt.Sprint(n), func(t *testing.T) { eachPlay(t, sim.Config{Seats: n, Stake: sim.Equal}, 1, plays, costsLittle) })
		}
	}
}

func TestTheLargestSeatCostsLittle(t *testing.T) {
	plays := []play{playOf(sim.Block), {"frame", frame}, {"stretch", stretch}, {"pick partners", pickPartners}}
	eachPlay(t, sim.Config{Seats: 16, Stake: sim.ByRank}, 1, plays, costsLittle)
}

func TestFaultySeatsCannotCaptureTheLeadership(t *testing.T) {
	plays := []play{playOf(sim.Replace), {"frame", frame}}
	eachPlay(t, sim.Config{Seats: 16, Stake: sim.Equal}, 5, plays, func(t *testing.T, p, usual progress) {
		require.Greater(t, p.heights, usual.heights/2)
	})
}
