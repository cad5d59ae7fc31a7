package network

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// modelLink is a queue of half a second in front of a link. The sender always has more to send.
type modelLink struct {
	gauge
	now time.Time
	// capacity is in bytes per second, and extra is delay from elsewhere.
	capacity float64
	extra    time.Duration
	distance time.Duration
	queued   float64
	smoothed float64
}

// run returns the share of the capacity that was used, and the mean time in the queue.
func (l *modelLink) run(d time.Duration) (used float64, delay time.Duration) {
	steps, step := float64(d/sampleInterval), sampleInterval.Seconds()
	for range d / sampleInterval {
		offered := l.capacity
		if l.rate != 0 {
			offered = l.rate * step
		}
		delivered := min(l.queued+offered, l.capacity*step)
		l.queued = min(l.queued+offered-delivered, l.capacity/2)
		l.smoothed += (l.queued/l.capacity - l.smoothed) / 3 // TCP's estimate lags
		l.now = l.now.Add(sampleInterval)
		l.observe(sample{
			at: l.now, delivered: uint64(delivered), pending: uint64(l.queued + delivered*l.extra.Seconds()/step),
			delay: time.Duration(l.smoothed*float64(time.Second)) + l.extra, distance: l.distance, held: l.rate != 0,
		})
		used += delivered / (l.capacity * step) / steps
		delay += time.Duration(l.queued / l.capacity / steps * float64(time.Second))
	}
	return used, delay
}

func (l *modelLink) requireFullAndQuick(t *testing.T) {
	t.Helper()
	l.run(15 * time.Second)
	used, delay := l.run(time.Minute)
	t.Logf("%.0f bytes/s, %v from elsewhere: %.2f used, %v queued", l.capacity, l.extra, used, delay)
	require.Greater(t, used, 0.9)
	require.Less(t, delay, 100*time.Millisecond)
}

func TestGaugeFollowsTheLink(t *testing.T) {
	for _, distance := range []time.Duration{0, 200 * time.Millisecond} {
		l := &modelLink{now: time.Unix(1, 0), distance: distance}
		for _, l.capacity = range []float64{1e6, 125e3, 10e6, 1e6} {
			l.queued = 0
			l.requireFullAndQuick(t)
		}
	}
}

func TestGaugeOutlivesADelayThatIsNotItsOwn(t *testing.T) {
	l := &modelLink{now: time.Unix(1, 0), capacity: 1e6}
	for _, l.extra = range []time.Duration{0, 300 * time.Millisecond, 0} {
		l.requireFullAndQuick(t)
	}
}

func TestGaugeSetsNoLimitFromAnIdleLinkAndForgetsAnOldOne(t *testing.T) {
	var g gauge
	now := time.Unix(1, 0)
	feed := func(count int, gap time.Duration, s sample) {
		for range count {
			now = now.Add(gap)
			s.at = now
			g.observe(s)
		}
	}
	feed(10, sampleInterval, sample{delivered: 20_000, pending: busyBytes - 1, delay: time.Second})
	feed(1, sampleInterval, sample{})
	feed(3, time.Second, sample{delivered: 20_000, pending: busyBytes, delay: 100 * time.Millisecond})
	feed(1, sampleInterval, sample{})
	require.Zero(t, g.rate)

	feed(4, sampleInterval, sample{delivered: 20_000, pending: 20_000, delay: 100 * time.Millisecond})
	require.InDelta(t, maxShare*200_000, g.rate, 1)
	feed(29, time.Second, sample{})
	require.InDelta(t, maxShare*200_000, g.rate, 1, "a rate that holds nothing back does not grow")
	feed(1, time.Second, sample{})
	require.Zero(t, g.rate)
}

func TestGaugeTakesNoOutageForASlowLink(t *testing.T) {
	var g gauge
	now := time.Unix(1, 0)
	for _, phase := range []struct {
		count int
		sample
	}{
		{100, sample{delivered: 1e6}},
		{5, sample{pending: 1e6, delay: 300 * time.Millisecond, held: true}},
		{1, sample{delivered: 1e6}},
	} {
		for range phase.count {
			now = now.Add(sampleInterval)
			phase.at = now
			g.observe(phase.sample)
		}
	}
	require.Greater(t, g.rate, 5e6, "it carried 10 MB/s before")
}

// The link carries all that it is given, but the path is long and someone else delays it.
func TestGaugeTakesNoBunchedAcknowledgementsForASlowLink(t *testing.T) {
	const demand, distance, steps = 5e6, 200 * time.Millisecond, 600
	for _, extra := range []time.Duration{100 * time.Millisecond, 300 * time.Millisecond} {
		var g gauge
		var late, used float64
		now, random := time.Unix(1, 0), rand.New(rand.NewPCG(1, 2))
		for i := -100; i < steps; i++ {
			rate := demand
			if g.rate != 0 {
				rate = min(rate, g.rate)
			}
			due := late + rate*sampleInterval.Seconds()
			late, now = min(due, random.Float64()*rate*distance.Seconds()), now.Add(sampleInterval)
			s := sample{at: now, delivered: uint64(due - late), distance: distance, held: rate < demand}
			if i >= 0 {
				s.delay, used = extra, used+rate/demand/steps
			}
			s.pending = uint64(late + rate*(distance+s.delay).Seconds())
			g.observe(s)
		}
		t.Logf("%v from elsewhere: %.2f used", extra, used)
		require.Greater(t, used, 0.9)
	}
}
