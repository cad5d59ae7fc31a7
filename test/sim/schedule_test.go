package sim_test

import (
	"flag"
	"fmt"
	"os"
	"runtime/debug"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/sim"
)

var (
	seeds     = flag.Uint64("seeds", 1000, "how many fault schedules to run, and four times the scenarios of each other kind")
	firstSeed = flag.Uint64("first", 0, "the first seed")
	trace     = flag.Bool("events", false, "print every event")
)

func TestMain(m *testing.M) {
	// Worlds are small and short-lived, so at the default the collector would run all the time.
	debug.SetGCPercent(400)
	os.Exit(m.Run())
}

func traced(cfg sim.Config) sim.Config {
	if *trace {
		cfg.Trace = os.Stdout
	}
	return cfg
}

func replay(t *testing.T, seed uint64) string {
	return fmt.Sprintf("replay: go test ./test/sim -run '^%s$' -v -first %d -seeds 1 -events", t.Name(), seed)
}

func TestFaultSchedules(t *testing.T) {
	var blocks, messages, evidence int
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		w, err := sim.RunSchedule(traced(sim.RandomConfig(seed)))
		if err != nil {
			t.Errorf("%v\n%s", err, replay(t, seed))
		}
		blocks, messages, evidence = blocks+int(w.Height()), messages+w.Sent, evidence+len(w.Evidence)
		if done := seed - *firstSeed + 1; done%5000 == 0 || done == *seeds {
			t.Logf("%d schedules: %d final blocks, %d messages, %d pieces of evidence", done, blocks, messages, evidence)
		}
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	prints := map[uint64]bool{}
	for seed := range uint64(40) {
		first, _ := sim.RunSchedule(sim.RandomConfig(seed))
		second, _ := sim.RunSchedule(sim.RandomConfig(seed))
		require.Equal(t, first.Fingerprint(), second.Fingerprint(), "seed %d", seed)
		prints[first.Fingerprint()] = true
	}
	require.Greater(t, len(prints), 30)
}
