// Package memory paces Go's garbage collector for a node. By default the heap may
// double, so one large block doubles the peak, while small heaps are collected needlessly often.
package memory

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// budget is what the runtime may use while the live data leaves room in it.
	budget = 220 << 20
	// smallHeap is the size up to which the heap may triple. It is well below the budget,
	// where the runtime returns pages to the system only to fault them in again.
	smallHeap = 160 << 20
	// leastRoom is for garbage. A large heap gets more, so that it is collected about as often as by default.
	leastRoom = 48 << 20
	// unmatched is the live data that earns no room.
	unmatched = 96 << 20
)

// Pace sets the collector's goals anew after each collection, for the rest of the
// process. It does nothing if the operator has set GOGC or GOMEMLIMIT.
func Pace() {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	adjust(struct{}{})
}

func adjust(struct{}) {
	live, overhead := measure()
	debug.SetGCPercent(growth(live))
	debug.SetMemoryLimit(limit(live, overhead))
	// A pointer gets an allocation of its own, which the next collection frees.
	runtime.AddCleanup(new(*byte), adjust, struct{}{})
}

// growth is the percentage by which the heap may grow before the next collection.
func growth(live int64) int {
	return int(min(200, max(100, 100*(smallHeap-live)/max(live, 1))))
}

// limit always leaves room above what is in use, so the collector never runs without a pause.
func limit(live, overhead int64) int64 {
	return max(budget, live+overhead+max(leastRoom, live-unmatched))
}

// measure returns the live heap, and what the runtime holds beside the heap's objects and cannot give back.
func measure() (live, overhead int64) {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
	}
	metrics.Read(samples)
	bytes := func(i int) int64 { return int64(samples[i].Value.Uint64()) }
	return bytes(0), bytes(1) - bytes(2) - bytes(3) - bytes(4)
}
