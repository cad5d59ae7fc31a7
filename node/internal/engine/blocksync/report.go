package blocksync

import (
	"slices"
	"time"

	"github.com/linsbft/linsbft/node/internal/engine/peers"
)

const logInterval = 5 * time.Second

// report logs progress. It counts as catching up only on blocks received, never on a peer's word.
func (s *Syncer) report(now time.Time, m Machine, sources []peers.Peer) {
	executed, tip := s.cfg.Executed(), m.Status().Tip
	behind := s.gaining(now) || tip.PayloadHeight-executed > farBehind || s.cfg.Board.CatchingUp() && s.heldUp(now, m)
	if s.cfg.Board.SetCatchingUp(behind) {
		s.loggedAt, s.loggedHeight = now, executed
		if behind {
			s.cfg.Logger.Info("Catching up", "height", executed)
		} else {
			s.cfg.Logger.Info("Caught up", "height", executed)
		}
	}
	if !behind || now.Sub(s.loggedAt) < logInterval {
		return
	}
	heights := []int64{tip.PayloadHeight}
	for _, p := range sources {
		heights = append(heights, p.Status.Executed)
	}
	slices.Sort(heights)
	target := max(tip.PayloadHeight, heights[(len(heights)-1)/2]) // the median, which one liar cannot move
	rate := float64(executed-s.loggedHeight) / now.Sub(s.loggedAt).Seconds()
	remaining := "unknown"
	if rate > 0 {
		remaining = time.Duration(float64(target-executed) / rate * float64(time.Second)).Round(time.Second).String()
	}
	s.cfg.Logger.Info("Catching up", "height", executed, "target", target, "blocks_per_second", int(rate), "remaining", remaining)
	s.loggedAt, s.loggedHeight = now, executed
}
