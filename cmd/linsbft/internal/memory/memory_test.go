package memory

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestABusyHeapGetsRoomAndNoneIsSqueezed(t *testing.T) {
	for live, want := range map[int64]int{0: 100, 16: 100, 32: 250, 48: 300, 64: 200, 72: 166, 120: 100, 4000: 100} {
		require.Equal(t, want, growth(live<<20, 1<<30), "%d MiB live", live)
	}
	for perSecond, want := range map[float64]int{0: 100, 12: 100, 48: 250, 96: 300} {
		require.Equal(t, want, growth(48<<20, perSecond*(1<<20)), "%v MiB a second", perSecond)
	}
}

var garbage []byte

func TestTheGoalFollowsTheHeapUnlessTheOperatorChose(t *testing.T) {
	current := func() uint64 {
		percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		metrics.Read(percent)
		return percent[0].Value.Uint64()
	}
	debug.SetGCPercent(50)
	for _, chosen := range [][2]string{{"50", ""}, {"", "1GiB"}} {
		t.Setenv("GOGC", chosen[0])
		t.Setenv("GOMEMLIMIT", chosen[1])
		Pace()
		require.EqualValues(t, 50, current())
	}

	t.Setenv("GOMEMLIMIT", "")
	Pace()
	await := func(condition func() bool) {
		require.Eventually(t, func() bool { runtime.GC(); return condition() }, time.Minute, time.Millisecond)
	}
	busy := make([]byte, 48<<20)
	await(func() bool { garbage = make([]byte, 1<<20); return current() > 250 })
	runtime.KeepAlive(busy)
	runtime.KeepAlive(garbage)
	await(func() bool { return current() == 100 })
}
