package consensus

import (
	"bytes"
	"maps"
	"slices"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// maxOpenBlocks bounds the blocks kept above the final one. A round adds one.
const maxOpenBlocks = 256

type block struct {
	*pb.Block
	hash       []byte
	attachment []byte
	// offeredIn is the latest round in which a leader proposed it.
	offeredIn uint32
	// wanted and judging say what the host has been asked; held and valid what it answered.
	wanted, judging bool
	held, valid     bool
}

func newBlock(b *pb.Block) *block {
	return &block{Block: b, hash: HashHeader(b.Header), offeredIn: b.Header.Round}
}

func (b *block) height() uint64 { return b.Header.Height }

func (b *block) childOf(parent *block) bool {
	return bytes.Equal(b.Header.ParentHash, parent.hash)
}

// blockTree holds the final block and what grows from it.
type blockTree struct {
	final *block
	// outlook is final's. It weighs every height that a node can work on.
	outlook outlook
	// beforeFinal is final's parent, if known. It elects the leaders of final's children.
	beforeFinal *pb.Header
	// finalAt is the local time at which final became final.
	finalAt time.Time
	open    []*block
	tip     *block
	high    *pb.Certificate
	// orphan is a verified certificate above high whose block is missing.
	orphan *pb.Certificate
	// unannounced is a certificate made here that nobody else has seen.
	unannounced *pb.Certificate
	// proposals remembers who signed what, to catch a second proposal.
	proposals map[proposalKey]signed
	// accused holds the seats with evidence against them at a height.
	accused map[seatAt]bool
	// verified holds the latest certificates that passed their check.
	verified []*pb.Certificate
	draws    recentDraws
}

type seatAt struct {
	height uint64
	seat   uint32
}

type proposalKey struct {
	height uint64
	round  uint32
	seat   int
}

func newBlockTree(final *block, o outlook, now time.Time) blockTree {
	return blockTree{
		final: final, outlook: o, finalAt: now, tip: final, proposals: map[proposalKey]signed{}, accused: map[seatAt]bool{},
	}
}

func (t *blockTree) get(hash []byte) *block {
	if bytes.Equal(t.final.hash, hash) {
		return t.final
	}
	if i := slices.IndexFunc(t.open, func(b *block) bool { return bytes.Equal(b.hash, hash) }); i >= 0 {
		return t.open[i]
	}
	return nil
}

// grandparentOf returns the grandparent of a block's children, or nil.
func (t *blockTree) grandparentOf(parent *block) *pb.Header {
	if parent == t.final {
		return t.beforeFinal
	}
	if b := t.get(parent.Header.ParentHash); b != nil {
		return b.Header
	}
	return nil
}

// add reports whether the block is in the tree afterwards, above the final one.
func (t *blockTree) add(b *block) bool {
	parent := t.get(b.Header.ParentHash)
	if parent == nil || b.height() != parent.height()+1 || b.height() > t.final.height()+2 {
		return false
	}
	if t.get(b.hash) != nil {
		return true
	}
	if len(t.open) == maxOpenBlocks {
		i := slices.IndexFunc(t.open, func(old *block) bool { return old != t.tip && old != parent })
		t.open = slices.Delete(t.open, i, i+1)
	}
	t.open = append(t.open, b)
	return true
}

// finalize drops everything that does not descend from b (rule 5).
func (t *blockTree) finalize(b *block, o outlook, now time.Time) {
	t.beforeFinal, t.final, t.outlook, t.finalAt = t.final.Header, b, o, now
	t.open = slices.DeleteFunc(t.open, func(o *block) bool { return !o.childOf(b) })
	maps.DeleteFunc(t.proposals, func(key proposalKey, _ signed) bool { return key.height <= b.height() })
	maps.DeleteFunc(t.accused, func(key seatAt, _ bool) bool { return key.height <= b.height() })
}

// lineage returns what a child of the tip builds on.
func (t *blockTree) lineage() lineage {
	return lineage{grandparent: t.final.Header, parent: t.tip.Header, certificate: t.high}
}

// Tail returns the part of a [pb.Chain] above the final block: the tip with its
// certificate, then the uncertified block with the given hash, if it is known.
func (m *Machine) Tail(hash []byte) []*pb.ChainEntry {
	var entries []*pb.ChainEntry
	if m.blocks.high != nil {
		entries = append(entries, &pb.ChainEntry{Block: m.blocks.tip.Block, Certificate: m.blocks.high})
	}
	if b := m.blocks.get(hash); b != nil && b != m.blocks.final && b != m.blocks.tip {
		entries = append(entries, &pb.ChainEntry{Block: b.Block})
	}
	return entries
}
