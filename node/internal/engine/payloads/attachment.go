package payloads

import (
	"context"
	"slices"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// maxNamedTxs bounds the room that a voter sets aside on an attachment's word.
const maxNamedTxs = 1 << 17

// TxSource is what assembling payloads needs of a mempool. Neither method blocks.
type TxSource interface {
	// Name describes transactions as runs, and gives the rising indexes of those that it does not hold.
	Name(keys []types.TxKey) (runs []*mempoolpb.Run, unknown []int)
	// Follow returns the start of a run with its keys, as far as it is held.
	Follow(run *mempoolpb.Run) (types.Txs, []types.TxKey)
}

// Frames leaves out of a frame the precommits that every node has been sent already, and puts them back.
type Frames interface {
	AbridgeFrame(frame []byte) ([]byte, error)
	// RestoreFrame may wait for the height before to be executed.
	RestoreFrame(ctx context.Context, height int64, frame []byte) ([]byte, error)
}

// Attach describes a payload for a proposal, or returns nil if that takes too many bytes.
func (p *Pool) Attach(payload *chain.Payload) ([]byte, error) {
	a := nodepb.Attachment{Charges: payload.Charges}
	if len(payload.Frame) > 0 {
		var err error
		if a.Frame, err = p.cfg.Frames.AbridgeFrame(payload.Frame); err != nil {
			return nil, err
		}
	}
	var unknown []int
	a.Runs, unknown = p.cfg.Txs.Name(payload.Keys())
	for i, tx := range payload.Txs {
		if _, absent := slices.BinarySearch(unknown, i); absent || !p.cfg.Gossiped {
			a.Inline = append(a.Inline, &nodepb.IndexedTx{Index: uint32(i), Tx: tx})
		}
	}
	if a.Size() > consensus.MaxAttachmentBytes {
		a.Inline = nil
	}
	if a.Size() > consensus.MaxAttachmentBytes {
		return nil, nil
	}
	return a.Marshal()
}

// draft is a payload as an attachment describes it. Anyone may have written that.
type draft struct {
	content   *pb.Payload
	stretches []stretch
	// keys are those of the transactions that came from the mempool, and zero for the rest.
	keys []types.TxKey
	// missing lists the gaps in content, in rising order.
	missing []uint32
	// maxBytes bounds the transactions: a few bytes of an attachment can name large ones, again and again.
	maxBytes int64
}

// stretch is a run, and the part of the content that it fills.
type stretch struct {
	run  *mempoolpb.Run
	txs  [][]byte
	keys []types.TxKey
}

// newDraft returns an empty draft for an attachment that does not decode or names
// too much. An empty attachment describes the empty payload.
func newDraft(attachment []byte, maxBytes int64) draft {
	a, err := limits.DecodeAttachment(attachment)
	if err != nil {
		return draft{}
	}
	var count int64
	for _, run := range a.Runs {
		count += 1 + int64(run.Followers)
	}
	if count > maxNamedTxs {
		return draft{}
	}
	d := draft{content: &pb.Payload{Txs: make([][]byte, count), Frame: a.Frame, Charges: a.Charges}, maxBytes: maxBytes}
	d.keys = make([]types.TxKey, count)
	var from uint32
	for _, run := range a.Runs {
		to := from + 1 + run.Followers
		d.stretches, from = append(d.stretches, stretch{run, d.content.Txs[from:to], d.keys[from:to]}), to
	}
	for _, inline := range a.Inline {
		if int64(inline.Index) < count {
			d.content.Txs[inline.Index] = append([]byte{}, inline.Tx...)
		}
	}
	d.findGaps()
	return d
}

func isGap(tx []byte) bool { return tx == nil }

func (d *draft) findGaps() {
	d.missing = nil
	for i, tx := range d.content.GetTxs() {
		if isGap(tx) {
			d.missing = append(d.missing, uint32(i))
		}
	}
}

// lookUp fills gaps from the mempool, and reports whether none is left.
func (d *draft) lookUp(source TxSource) bool {
	for _, s := range d.stretches {
		if !slices.ContainsFunc(s.txs, isGap) {
			continue
		}
		txs, keys := source.Follow(s.run)
		for i, tx := range txs {
			if isGap(s.txs[i]) {
				s.txs[i], s.keys[i] = tx, keys[i]
			}
		}
	}
	d.findGaps()
	return len(d.missing) == 0
}

// whole returns the payload, or nil if it has gaps or fits no block.
func (d *draft) whole() *pb.Payload {
	var size int64
	for _, tx := range d.content.GetTxs() {
		size += int64(len(tx))
	}
	if len(d.missing) > 0 || size > d.maxBytes {
		return nil
	}
	return d.content
}

// allKeys returns the keys of a whole draft, and hashes only what the mempool did not give.
func (d *draft) allKeys() []types.TxKey {
	for i, key := range d.keys {
		if key == (types.TxKey{}) {
			d.keys[i] = types.Tx(d.content.Txs[i]).Key()
		}
	}
	return d.keys
}

// complete returns the payload that a peer's answer gives, which holds the gaps or everything.
func (d *draft) complete(answer *pb.Payload) *pb.Payload {
	if len(d.missing) == 0 || len(answer.Txs) != len(d.missing) {
		return answer
	}
	for i, index := range d.missing {
		d.content.Txs[index] = answer.Txs[i]
	}
	// Should the peer have lied, or two transactions share an id, the next request is for the whole.
	d.missing = nil
	return d.whole()
}
