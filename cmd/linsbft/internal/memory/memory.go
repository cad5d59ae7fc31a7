// Package memory paces Go's garbage collector for a node. Under load most of what a node
// allocates dies within a block, so Go's default collects its small heap several times a second.
package memory

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// idle is about the live heap of a node without load. Only what lies above it earns more room than the default.
	idle = 16 << 20
	// roomPerByte is the room for garbage that each such byte earns.
	roomPerByte = 5
	// ample is the heap size from which Go's default holds.
	ample = 192 << 20
	// rarely is a time between collections beyond which more room saves nothing that matters.
	rarely = 2500 * time.Millisecond
)

// Pace sets the collector's goal anew after each collection, for the rest of the
// process. It does nothing if the operator has set GOGC or GOMEMLIMIT.
func Pace() {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	adjust(cycle{began: time.Now()})
}

// cycle is when the goal was last set, and how many bytes had been allocated by then.
type cycle struct {
	began     time.Time
	allocated uint64
}

func adjust(last cycle) {
	heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(heap)
	next := cycle{time.Now(), heap[1].Value.Uint64()}
	perSecond := float64(next.allocated-last.allocated) / max(next.began.Sub(last.began), time.Millisecond).Seconds()
	debug.SetGCPercent(growth(int64(heap[0].Value.Uint64()), perSecond))
	// A pointer gets an allocation of its own, which the next collection frees.
	runtime.AddCleanup(new(*byte), adjust, next)
}

// growth is the percentage by which the heap may grow before the next collection. It is never below Go's 100.
func growth(live int64, allocatedPerSecond float64) int {
	room := min(roomPerByte*(live-idle), ample-live, int64(allocatedPerSecond*rarely.Seconds()))
	return int(max(100, 100*room/max(live, 1)))
}
