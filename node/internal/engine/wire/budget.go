package wire

import (
	"context"

	"golang.org/x/sync/semaphore"

	"github.com/linsbft/linsbft/internal/untrusted"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Budget bounds the memory that packets take from before they are decoded until they
// are handled, for all peers together. It is safe for concurrent use.
type Budget struct {
	size int
	free *semaphore.Weighted
}

// NewBudget returns a budget of so many bytes.
func NewBudget(size int) Budget { return Budget{size, semaphore.NewWeighted(int64(size))} }

// Take waits its turn for so many bytes. Whoever needs more than there is waits for all of
// it. Call release exactly once.
func (b Budget) Take(size int) (release func()) {
	n := int64(min(size, b.size))
	_ = b.free.Acquire(context.Background(), n) // only the context can fail it
	return func() { b.free.Release(n) }
}

// Cost returns the most that decoding a packet allocates.
func Cost(body []byte) (int, error) {
	w, err := untrusted.Weigh(body, (*nodepb.Packet)(nil))
	return untrusted.Ratio*w.Bytes + w.Excess, err
}
