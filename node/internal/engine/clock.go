package engine

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// clockWatch compares the local clock with the times on fresh proposals, for
// diagnosis only. It keeps one reading for each peer, so none can outvote the rest.
type clockWatch struct {
	mu    sync.Mutex
	ahead map[p2p.ID]time.Duration
}

func (c *clockWatch) note(from p2p.ID, p *pb.Proposal) {
	header := p.GetBlock().GetHeader()
	if header == nil || header.Round != p.Round {
		return // proposed again, with its old time
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ahead == nil {
		c.ahead = map[p2p.ID]time.Duration{}
	}
	c.ahead[from] = time.Since(time.Unix(0, header.Time))
}

func (c *clockWatch) forget(id p2p.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.ahead, id)
}

// ClockAhead returns the median of how far the local clock is ahead of the
// proposals from each peer, and the number of peers.
func (e *Engine) ClockAhead() (time.Duration, int) {
	e.clock.mu.Lock()
	defer e.clock.mu.Unlock()
	readings := slices.Sorted(maps.Values(e.clock.ahead))
	if len(readings) == 0 {
		return 0, 0
	}
	return readings[len(readings)/2], len(readings)
}
