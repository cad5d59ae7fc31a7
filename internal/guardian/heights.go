package guardian

import "slices"

// maxRuns bounds the gaps that are remembered.
const maxRuns = 256

// heights holds where this home may have signed, as rising runs. The first reaches down to 0.
type heights []run

type run struct{ from, to int64 }

func upTo(height int64) heights { return heights{{0, height}} }

func (h *heights) add(height int64) {
	if last := &(*h)[len(*h)-1]; height <= last.to+1 {
		last.to = max(last.to, height)
		return
	}
	if *h = append(*h, run{height, height}); len(*h) > maxRuns {
		*h = slices.Delete(*h, 0, 1)
		(*h)[0].from = 0
	}
}

// Accounts reports whether this home may have made the key's precommit at a height,
// and whether that also holds for all lower ones.
func (g *Guardian) Accounts(height int64) (own, andBelow bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.ContainsFunc(g.signed, func(r run) bool { return r.from <= height && height <= r.to }), height <= g.signed[0].to
}
