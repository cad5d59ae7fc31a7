package load

import (
	"fmt"
	"time"
)

// Block is a committed block.
type Block struct {
	Height int64
	At     time.Time
	Txs    [][]byte
	// Codes holds the transactions' results, or nothing if none can fail.
	Codes []uint32
	// Timed is false during the warm-up.
	Timed bool
}

// Tally counts each transaction once, in the first block where it succeeds.
type Tally struct {
	// The figures cover the timed blocks.
	Txs, TxBytes, Wasted int
	LatenciesMs          []float64

	workload Workload
	sentAt   func(number int) (time.Time, bool)
	counted  []bool
}

// NewTally returns an empty tally.
func NewTally(workload Workload, sentAt func(number int) (time.Time, bool)) *Tally {
	return &Tally{workload: workload, sentAt: sentAt}
}

// Add counts a block. Blocks must come in order, from the start of the load.
func (t *Tally) Add(block Block) error {
	if t.workload.CanFail() && len(block.Codes) != len(block.Txs) {
		return fmt.Errorf("block %d has %d transactions and %d results", block.Height, len(block.Txs), len(block.Codes))
	}
	for i, tx := range block.Txs {
		number, ours := t.workload.Number(tx)
		sentAt, sent := t.sentAt(number)
		if !ours || !sent {
			return fmt.Errorf("transaction %d of block %d was never sent", i, block.Height)
		}
		t.counted = append(t.counted, make([]bool, max(0, number+1-len(t.counted)))...)
		counts := !t.counted[number] && (len(block.Codes) == 0 || block.Codes[i] == 0)
		t.counted[number] = t.counted[number] || counts
		switch {
		case !block.Timed:
		case counts:
			t.Txs++
			t.TxBytes += len(tx)
			t.LatenciesMs = append(t.LatenciesMs, block.At.Sub(sentAt).Seconds()*1000)
		default:
			t.Wasted++
		}
	}
	return nil
}
