package tlspeer

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/libs/flowrate"
	"github.com/cometbft/cometbft/p2p"
	"golang.org/x/time/rate"
)

// burstsPerSecond sets how much of a rate may be used at once, as in CometBFT.
const burstsPerSecond = 10

// counter is the part of a metric that is used here.
type counter interface{ Add(float64) }

// channel holds one channel's limit and counts for one peer.
type channel struct {
	limit          int
	sent, received counter
	// waiting counts the writes in progress.
	waiting atomic.Int32
}

func newChannel(d *p2p.ChannelDescriptor, peer p2p.ID, metrics *p2p.Metrics) *channel {
	labels := []string{"peer_id", string(peer), "chID", fmt.Sprintf("%#x", d.ID)}
	return &channel{
		limit:    d.RecvMessageCapacity,
		sent:     metrics.PeerSendBytesTotal.With(labels...),
		received: metrics.PeerReceiveBytesTotal.With(labels...),
	}
}

// meter measures and limits one direction of a connection.
type meter struct {
	monitor *flowrate.Monitor
	total   counter
	// limiter is nil if there is no limit.
	limiter *rate.Limiter
}

func newMeter(bytesPerSecond int64, total counter) meter {
	m := meter{monitor: flowrate.New(0, 0), total: total}
	if bytesPerSecond > 0 {
		m.limiter = rate.NewLimiter(rate.Limit(bytesPerSecond), int(min(bytesPerSecond/burstsPerSecond+1, 1<<30)))
	}
	return m
}

// pass counts bytes and waits until the rate allows them. It reports false if quit came first.
func (m *meter) pass(bytes int, quit <-chan struct{}) bool {
	m.monitor.Update(bytes)
	m.total.Add(float64(bytes))
	if m.limiter == nil {
		return true
	}
	var wait time.Duration
	for now := time.Now(); bytes > 0; bytes -= m.limiter.Burst() {
		wait = m.limiter.ReserveN(now, min(bytes, m.limiter.Burst())).DelayFrom(now)
	}
	if wait == 0 {
		return true
	}
	select {
	case <-time.After(wait):
		return true
	case <-quit:
		return false
	}
}
