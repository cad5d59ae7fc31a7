package limits

import (
	"github.com/linsbft/linsbft/internal/untrusted"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	// AnswerBlocks is the most blocks that an answer takes before it is full.
	AnswerBlocks = 64
	// AnswerBytes is the length past which an answer is full.
	AnswerBytes = 2 << 20
	// ClosingEntries is how many entries without payload or commit may follow in a
	// full answer, to show that its last block is final.
	ClosingEntries = 2
)

// Answer tells a server when an answer is full. Until then, any block that a node
// has accepted may be added, and the packet will decode. The zero value is empty.
type Answer struct {
	blocks int
	weight weight
}

// Full reports whether the answer must end, but for ClosingEntries.
func (a *Answer) Full() bool { return a.blocks >= AnswerBlocks || !a.weight.Within(answer) }

// AddEntry counts an entry of a Chain, final or not, with its payload and commit in place.
func (a *Answer) AddEntry(entry *pb.ChainEntry) {
	// The bulk has no excess, and is not worth a copy.
	parts := *entry
	parts.Commit, parts.Payload = nil, &pb.Payload{Charges: entry.Payload.GetCharges()}
	var w weight
	encoded, err := parts.Marshal()
	if err == nil {
		w, err = untrusted.Weigh(encoded, &parts)
	}
	if err != nil {
		w = packet // what cannot be weighed ends the answer
	}
	w.Bytes = fieldBytes(entry.Size())
	a.add(w.Plus(weight{Fields: len(entry.Payload.GetTxs()) + 3, Excess: 128}))
}

// AddBlock counts a CometBFT block with its commit.
func (a *Answer) AddBlock(block *nodepb.CommittedBlock) {
	a.add(weight{Bytes: fieldBytes(block.Size()), Messages: 1, Fields: 3, Excess: 128})
}

func (a *Answer) add(w weight) { a.blocks, a.weight = a.blocks+1, a.weight.Plus(w) }
