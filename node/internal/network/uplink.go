package network

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	// minUplinkRate is below any link on which a chain can run.
	minUplinkRate = 10_000
	// txsPercent of the uplink is for transactions. Headers, acknowledgements and votes take the rest.
	txsPercent = 87
	// meanFraming is what a frame takes beside its body, with the headers of TLS and of one packet.
	meanFraming = frameOverhead
	// uplinkSlack is how much unused time may be made up for, since writers wake late.
	uplinkSlack = 50 * time.Millisecond
	// The sockets are sampled once both sampleInterval and sampleBytes of transactions have passed.
	sampleInterval = 100 * time.Millisecond
	sampleBytes    = 16 << 10
	// idleAfter is how long after its last transactions a link's delay still counts.
	idleAfter = 10 * time.Second
)

// uplink spaces the transactions of all links. TCP alone would fill the queue
// in front of a slow link, and every vote would wait behind that.
type uplink struct {
	// stated is the operator's rate in bytes per second, or zero if the gauge is to find one.
	stated int64
	turn   chan struct{}

	mu    sync.Mutex
	gauge gauge
	// offered counts the bytes since sampledAt, and held says that some had to wait.
	offered   int
	held      bool
	sampledAt time.Time
	// freeAt is when all that is booked will have left.
	freeAt time.Time
}

func checkUplinkRate(rate int64) error {
	if rate != 0 && rate < minUplinkRate {
		return fmt.Errorf("the uplink rate is %d, but must be 0 or at least %d bytes per second", rate, minUplinkRate)
	}
	return nil
}

// rate returns the bytes per second that transactions may take, or zero for no limit. The caller holds mu.
func (u *uplink) rate() float64 {
	if u.stated != 0 {
		return float64(u.stated) * txsPercent / 100
	}
	return u.gauge.rate
}

func (u *uplink) currentRate() float64 {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.rate()
}

// book returns how long a frame of transactions must wait for its turn.
func (u *uplink) book(now time.Time, bodyBytes int) time.Duration {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.rate() == 0 {
		return 0
	}
	start := u.freeAt
	if earliest := now.Add(-uplinkSlack); start.Before(earliest) {
		start = earliest
	}
	u.freeAt = start.Add(time.Duration(float64(bodyBytes+meanFraming) * float64(time.Second) / u.rate()))
	u.held = u.held || start.After(now)
	return max(0, start.Sub(now))
}

// sampleDue counts a frame, and reports whether the caller is to look at the sockets.
// Traffic sets the pace of sampling, so an idle node takes none.
func (u *uplink) sampleDue(now time.Time, bodyBytes int) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.offered += bodyBytes
	if u.stated != 0 || u.offered < sampleBytes || now.Sub(u.sampledAt) < sampleInterval {
		return false
	}
	u.offered, u.sampledAt = 0, now
	return true
}

// observe returns the rate before and after a sample.
func (u *uplink) observe(s sample) (before, after float64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	s.held, u.held, before = u.held, false, u.gauge.rate
	u.gauge.observe(s)
	return before, u.gauge.rate
}

func (n *Network) measureUplink(now time.Time) {
	switch before, after := n.uplink.observe(n.sampleSockets(now)); {
	case before == 0 && after != 0:
		n.logger.Info("Pacing transactions, because they queue on the way to most peers", "bytes_per_second", int64(after))
	case before != 0 && after == 0:
		n.logger.Info("No longer pacing transactions")
	}
}

// queueDelay is the delay of a connection that its distance does not explain. age is that of its oldest pending
// byte, which shows a queue that the kernel keeps in the socket. On a long path that is not full, round trips
// vary by part of their length, and a burst waits two more of them for TCP's window to open.
func queueDelay(s socketState, age time.Duration) time.Duration {
	return max(s.roundTrip-s.best*3/2, age-3*s.best, 0)
}

// sampleSockets reads what the connections show. A queue in front of this node's own link delays
// all of them, so the delay is that of a quick one. Strangers count only if there are no others.
func (n *Network) sampleSockets(now time.Time) sample {
	s := sample{at: now}
	var delays, distances []time.Duration
	links := n.links()
	onlyStrangers := !slices.ContainsFunc(links, func(l *link) bool { return l.standing() == trusted })
	for _, l := range links {
		if l.conn.socket == nil || l.conn.tls == nil {
			continue
		}
		state, known := l.conn.socket.state()
		if !known {
			continue
		}
		s.delivered += state.acked - min(state.acked, l.acked.Swap(state.acked))
		s.pending += state.pending
		// The round trip of an idle link is old news.
		active := now.UnixNano()-l.sentTxsAt.Load() <= int64(idleAfter)
		if active && (onlyStrangers || l.standing() == trusted) {
			delays = append(delays, queueDelay(state, l.conn.tls.Age(now, state.pending)))
			distances = append(distances, state.best)
		}
	}
	if len(delays) > 0 {
		slices.Sort(delays)
		slices.Sort(distances)
		s.delay, s.distance = delays[(len(delays)-1)/3], distances[len(distances)/2]
	}
	return s
}
