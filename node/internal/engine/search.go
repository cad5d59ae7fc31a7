package engine

import (
	"bytes"
	"context"
	"encoding/binary"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	// A transaction that a proposal names is often just behind it on another link.
	lookupPause = 2 * time.Millisecond
	lookupTries = 4
	// askPause grows to maxAskPause while peers answer that they have nothing.
	askPause    = 5 * time.Millisecond
	maxAskPause = 500 * time.Millisecond
)

// attach describes a payload for a proposal, or returns nil if that takes too many bytes.
func (e *Engine) attach(payload *abci.Payload) ([]byte, error) {
	a := nodepb.Attachment{Ids: make([]uint64, len(payload.Txs)), Frame: payload.Frame, Charges: payload.Charges}
	for i, key := range payload.Keys() {
		a.Ids[i] = binary.BigEndian.Uint64(key[:])
	}
	known, _ := e.cfg.Txs.Lookup(a.Ids)
	for i, tx := range payload.Txs {
		if !e.cfg.Gossiped || known[i] == nil {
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
	content *pb.Payload
	ids     []uint64
	// missing lists the gaps in content, in rising order.
	missing []uint32
	// maxBytes bounds the transactions: eight bytes of an attachment can name a large one, again and again.
	maxBytes int64
}

// newDraft returns an empty draft for an attachment that does not decode. An empty one describes the empty payload.
func newDraft(attachment []byte, maxBytes int64) draft {
	var a nodepb.Attachment
	if decoding.Decode(attachment, &a) != nil {
		return draft{}
	}
	d := draft{content: &pb.Payload{Txs: make([][]byte, len(a.Ids)), Frame: a.Frame, Charges: a.Charges}, ids: a.Ids, maxBytes: maxBytes}
	for _, inline := range a.Inline {
		if int64(inline.Index) < int64(len(a.Ids)) {
			d.content.Txs[inline.Index] = append([]byte{}, inline.Tx...)
		}
	}
	for i, tx := range d.content.Txs {
		if tx == nil {
			d.missing = append(d.missing, uint32(i))
		}
	}
	return d
}

// lookUp fills gaps from the mempool, and reports whether none is left.
func (d *draft) lookUp(source TxSource) bool {
	ids := make([]uint64, len(d.missing))
	for i, index := range d.missing {
		ids[i] = d.ids[index]
	}
	found, _ := source.Lookup(ids)
	var left []uint32
	for i, index := range d.missing {
		if d.content.Txs[index] = found[i]; found[i] == nil {
			left = append(left, index)
		}
	}
	d.missing = left
	return len(left) == 0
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

// search gets hold of one payload: from the mempool as far as the attachment
// allows, and from peers for the rest.
type search struct {
	draft
	pool    *payloadPool
	slot    *slot
	cancel  context.CancelFunc
	answers chan answer
}

type answer struct {
	from    p2p.ID
	payload *pb.Payload
}

func (p *payloadPool) startSearch(s *slot, attachment []byte, from p2p.ID) *search {
	ctx, cancel := context.WithCancel(p.era.ctx)
	work := &search{pool: p, slot: s, cancel: cancel, answers: make(chan answer, 4)}
	p.era.tasks.Go(func() {
		defer cancel()
		if !work.assemble(ctx, attachment) {
			work.ask(ctx, from)
		}
	})
	return work
}

// offer fills the slot if the content is the payload sought.
func (s *search) offer(content *pb.Payload) bool {
	if content == nil {
		return false
	}
	payload, err := abci.NewPayload(content, nil)
	if err != nil || !bytes.Equal(payload.Hash, []byte(s.slot.hash)) {
		return false
	}
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	s.pool.fill(s.slot, payload)
	return true
}

// assemble works from the attachment.
func (s *search) assemble(ctx context.Context, attachment []byte) bool {
	config := s.pool.era.cfg
	// A payload that is within a later block's larger limit is fetched whole.
	maxBytes := config.Driver.Progress().State.ConsensusParams.Block.MaxBytes
	if maxBytes <= 0 {
		maxBytes = types.MaxBlockSizeBytes
	}
	s.draft = newDraft(attachment, maxBytes)
	for try := 1; !s.lookUp(config.Txs) && try < lookupTries; try++ {
		sleep(ctx, lookupPause)
	}
	return s.offer(s.whole())
}

// ask goes round the peers, and back to the one who sent the proposal every other time.
func (s *search) ask(ctx context.Context, first p2p.ID) {
	e, pause := s.pool.era, askPause
	for try := 0; ctx.Err() == nil; try++ {
		asked := first
		if first == "" || try%2 == 1 {
			asked = e.peers.pick(func(p *peer) bool { return p.status.GetBase() <= s.slot.height })
		}
		request := &nodepb.PayloadRequest{Height: s.slot.height, Hash: []byte(s.slot.hash), Indexes: s.missing}
		if e.sendPeer(asked, network.Sync, &nodepb.Packet{Sum: &nodepb.Packet_PayloadRequest{PayloadRequest: request}}) &&
			s.awaitAnswer(ctx, asked) {
			return
		}
		sleep(ctx, pause)
		pause = min(2*pause, maxAskPause)
	}
}

// awaitAnswer reports whether the payload was found. A late answer to an earlier request counts too.
func (s *search) awaitAnswer(ctx context.Context, asked p2p.ID) bool {
	timeout := time.After(s.pool.era.cfg.Timing.Timeout / 2)
	for {
		select {
		case <-ctx.Done():
			return false
		case <-timeout:
			return false
		case a := <-s.answers:
			if a.payload != nil && s.offer(s.complete(a.payload)) {
				return true
			}
			if a.from == asked {
				return false
			}
		}
	}
}

// deliver passes a peer's answer to the search that it belongs to, if there still is one.
func (p *payloadPool) deliver(from p2p.ID, r *nodepb.PayloadResponse) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.slots[payloadKey{r.Height, string(r.Hash)}]; s != nil && s.payload == nil && s.search != nil {
		select {
		case s.search.answers <- answer{from, r.Payload}:
		default:
		}
	}
}
