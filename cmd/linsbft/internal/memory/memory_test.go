package memory

import (
	"math"
	"runtime"
	"runtime/debug"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestLimitLeavesRoom(t *testing.T) {
	const mib = 1 << 20
	for live, want := range map[int64]int64{0: 220, 140: 220, 160: 244, 4000: 7924} {
		require.Equal(t, want*mib, limit(live*mib, 20*mib), "%d MiB live", live)
	}
	require.EqualValues(t, (10+500+48)*mib, limit(10*mib, 500*mib), "stacks count too")
}

func TestOnlyASmallHeapMayTriple(t *testing.T) {
	for live, want := range map[int64]int{0: 200, 50: 200, 64: 150, 80: 100, 4000: 100} {
		require.Equal(t, want, growth(live<<20), "%d MiB live", live)
	}
}

func TestLimitFollowsTheHeapUnlessTheOperatorChose(t *testing.T) {
	current := func() int64 { return debug.SetMemoryLimit(-1) }
	debug.SetMemoryLimit(math.MaxInt64)
	for _, chosen := range [][2]string{{"50", ""}, {"", "1GiB"}} {
		t.Setenv("GOGC", chosen[0])
		t.Setenv("GOMEMLIMIT", chosen[1])
		Pace()
		require.EqualValues(t, math.MaxInt64, current())
	}

	t.Setenv("GOMEMLIMIT", "")
	Pace()
	await := func(condition func() bool) {
		require.Eventually(t, func() bool { runtime.GC(); return condition() }, time.Minute, time.Millisecond)
	}
	large := make([]byte, 2*budget)
	await(func() bool { return current() > 3*budget })
	runtime.KeepAlive(large)
	await(func() bool { return current() == budget })
}
