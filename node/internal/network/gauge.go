package network

import (
	"math"
	"time"
)

const (
	// maxQueueDelay is the delay that shows a queue. It is above the 40 ms for which TCP may hold an acknowledgement back.
	maxQueueDelay = 60 * time.Millisecond
	// With less than busyBytes on their way, the link may have been idle.
	busyBytes = 8 << 10
	// measureTime is how long deliveries are counted for one measure of the link's capacity.
	measureTime = 300 * time.Millisecond
	// Acknowledgements bunch within a round trip. Over recheckTrips of those, that is less than maxShare leaves.
	recheckTrips = 8
	// recallTime is about how far back the mean of deliveries reaches.
	recallTime = 3 * time.Second
	// A queue is drained at between minShare and maxShare of the capacity, so as to be gone in drainTime.
	minShare  = 0.3
	maxShare  = 0.85
	drainTime = time.Second
	// A delay that outlasts foreignAfter of draining, and twice its own length, is not this node's doing.
	foreignAfter = 4 * time.Second
	// Without a queue the rate grows by firstGrowth a second, and the growth doubles every growthDoubling.
	firstGrowth    = 0.02
	growthDoubling = time.Second
	// forgetAfter without a queue lifts the limit. A foreign delay is put to the test again as often.
	forgetAfter = 30 * time.Second
)

// sample is what the sockets show at one time.
type sample struct {
	at time.Time
	// delivered is the bytes acknowledged since the last sample, and pending those on their way.
	delivered, pending uint64
	delay              time.Duration
	// distance is the usual round trip without a queue.
	distance time.Duration
	// held says that the rate has kept transactions waiting since the last sample.
	held bool
}

// gauge finds the rate of an uplink. While a queue stands in front of a link, what is delivered
// is all that it can carry. The gauge goes below that until the queue is gone, and then probes upwards.
type gauge struct {
	// rate is in bytes per second, or zero for no limit.
	rate float64
	last sample
	// mean is the recent rate of deliveries. The capacity is taken to be no less, or a brief outage would pass for a slow link.
	mean float64
	// foreign is the part of the delay that sending less did not cure.
	foreign   time.Duration
	foreignAt time.Time

	// capacity is the latest measure. It is fresh if it was taken during the present queue.
	capacity float64
	fresh    bool
	// queuedSince is when that queue was first seen, or zero.
	queuedSince time.Time
	// The measure in progress has counted bytes in span.
	bytes uint64
	span  time.Duration

	// calm is how long there has been no queue, and probed for how much of that the rate held transactions back.
	calm, probed time.Duration
}

func (g *gauge) observe(s sample) {
	last := g.last
	if !s.at.After(last.at) {
		return // another writer's later sample has overtaken it
	}
	if g.last, g.foreign = s, min(g.foreign, s.delay); s.at.Sub(g.foreignAt) > forgetAfter {
		g.foreign = 0
	}
	elapsed, queue := s.at.Sub(last.at), s.delay-g.foreign
	g.mean += (float64(s.delivered)/elapsed.Seconds() - g.mean) * -math.Expm1(-elapsed.Seconds()/recallTime.Seconds())
	if s.delivered > 0 {
		// Round trips are slow to show that a queue has gone. It is no longer than what is pending takes to leave.
		queue = time.Duration(min(float64(queue), float64(elapsed)*float64(s.pending)/float64(s.delivered)))
	}
	if queue <= maxQueueDelay {
		if g.fresh {
			g.rate = max(g.rate, maxShare*max(g.capacity, g.mean))
		}
		g.queuedSince, g.fresh = time.Time{}, false
		g.probe(s, elapsed)
		return
	}
	switch {
	case g.queuedSince.IsZero() || elapsed > foreignAfter:
		g.queuedSince, g.fresh, g.bytes, g.span = s.at, false, 0, 0
	// All that was on its way would have left in about the delay, so a longer gap had idle time in it.
	case min(last.pending, s.pending) >= busyBytes && elapsed <= 2*(sampleInterval+s.delay):
		g.measure(s, elapsed)
	}
	share := min(max(1-queue.Seconds()/drainTime.Seconds(), minShare), maxShare)
	if s.at.Sub(g.queuedSince) > foreignAfter+2*queue {
		g.foreign, g.foreignAt, share = s.delay, s.at, 1
	}
	if g.fresh {
		g.rate, g.calm, g.probed = max(share*max(g.capacity, g.mean), minUplinkRate), 0, 0
	}
}

// measure takes the capacity from the start of a queue. Later the link may carry only what is
// let through, so a new measure counts only if it falls short of even that.
func (g *gauge) measure(s sample, elapsed time.Duration) {
	enough := measureTime
	if g.fresh {
		// A low measure lowers the rate and so the next one. Chance must not start that.
		enough = max(enough, min(recheckTrips*s.distance, foreignAfter/2))
	}
	if g.bytes, g.span = g.bytes+s.delivered, g.span+elapsed; g.span < enough {
		return
	}
	if carried := float64(g.bytes) / g.span.Seconds(); !g.fresh || s.held && carried < maxShare*g.rate {
		g.capacity, g.fresh, g.queuedSince = carried, true, s.at
	}
	g.bytes, g.span = 0, 0
}

func (g *gauge) probe(s sample, elapsed time.Duration) {
	if g.rate == 0 {
		return
	}
	if g.calm += min(elapsed, forgetAfter); g.calm >= forgetAfter {
		g.rate = 0
	} else if s.held {
		step := min(elapsed, growthDoubling)
		g.probed += step
		g.rate *= 1 + min(firstGrowth*float64(int(1)<<min(g.probed/growthDoubling, 10))*step.Seconds(), 1)
	}
}
