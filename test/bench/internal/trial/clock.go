package trial

import (
	"time"

	"github.com/linsbft/linsbft/test/bench/internal/rpc"
)

const (
	warmupBlocks = 2
	timedBlocks  = 5
	// stretch is how many times its length a phase may take to get its blocks.
	stretch = 3
)

type phase int

const (
	warming phase = iota
	timing
	finished
)

// clock decides where the timed part lies. It starts and ends on a commit, so
// that an engine with few large blocks gains and loses nothing at the edges.
type clock struct {
	warmup, duration time.Duration
	// loaded makes only blocks with transactions count as progress.
	loaded bool

	phase phase
	// since is the start of the phase, and blocks its progress so far.
	since  time.Time
	blocks int
	// progressed is when the last such block came.
	progressed time.Time
}

// observe takes the next commit and reports whether it ended a phase. filled
// tells whether a whole window of transactions has been submitted.
func (c *clock) observe(commit rpc.Commit, filled bool) bool {
	if c.loaded && commit.Txs == 0 {
		return false
	}
	c.blocks++
	c.progressed = commit.At
	length, enough := c.duration, c.blocks >= timedBlocks
	if c.phase == warming {
		length, enough = c.warmup, c.blocks >= warmupBlocks && filled
	}
	if elapsed := commit.At.Sub(c.since); elapsed < length || !enough && elapsed < stretch*length {
		return false
	}
	c.phase, c.since, c.blocks = c.phase+1, commit.At, 0
	return true
}
