package network

import (
	"fmt"
	"sync"
	"time"
)

const (
	// minUplinkRate is below any link on which a chain can run.
	minUplinkRate = 10_000
	// txsPercent of the uplink is for transactions. Headers, acknowledgements and votes take the rest.
	txsPercent = 87
	// meanFraming is what a frame takes beside its body, with half a padded frame.
	meanFraming = frameOverhead + minRelayCharge/2
	// uplinkSlack is how much unused time may be made up for, since writers wake late.
	uplinkSlack = 50 * time.Millisecond
)

// uplink spaces the transactions of all links. TCP alone would fill the queue
// in front of a slow link, and every vote would wait behind that.
type uplink struct {
	// rate is in bytes per second, or zero if it is unknown.
	rate int64

	mu sync.Mutex
	// freeAt is when all that is booked will have left.
	freeAt time.Time
}

func checkUplinkRate(rate int64) error {
	if rate != 0 && rate < minUplinkRate {
		return fmt.Errorf("the uplink rate is %d, but must be 0 or at least %d bytes per second", rate, minUplinkRate)
	}
	return nil
}

// book returns how long a frame of transactions must wait for its turn.
func (u *uplink) book(now time.Time, bodyBytes int) time.Duration {
	if u.rate == 0 {
		return 0
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	start := u.freeAt
	if earliest := now.Add(-uplinkSlack); start.Before(earliest) {
		start = earliest
	}
	u.freeAt = start.Add(time.Duration(bodyBytes+meanFraming) * time.Second / time.Duration(u.rate) * 100 / txsPercent)
	return max(0, start.Sub(now))
}
