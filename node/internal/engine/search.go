package engine

import (
	"bytes"
	"context"
	"encoding/binary"
	"time"

	"github.com/cometbft/cometbft/p2p"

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

// search gets hold of one payload: from the mempool as far as the attachment
// allows, and from peers for the rest.
type search struct {
	pool    *payloadPool
	slot    *slot
	cancel  context.CancelFunc
	answers chan answer
	// draft is the payload as the attachment describes it, and missing its gaps. ids names its transactions.
	draft   *pb.Payload
	ids     []uint64
	missing []uint32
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
	payload, err := abci.NewPayload(content, nil)
	if err != nil || !bytes.Equal(payload.Hash, []byte(s.slot.hash)) {
		return false
	}
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	s.pool.fill(s.slot, payload)
	return true
}

// assemble works from the attachment. An empty one describes the empty payload.
func (s *search) assemble(ctx context.Context, attachment []byte) bool {
	var a nodepb.Attachment
	if decode(attachment, &a) != nil {
		return false
	}
	s.draft, s.ids = &pb.Payload{Txs: make([][]byte, len(a.Ids)), Frame: a.Frame, Charges: a.Charges}, a.Ids
	for _, inline := range a.Inline {
		if int(inline.Index) < len(a.Ids) {
			s.draft.Txs[inline.Index] = append([]byte{}, inline.Tx...)
		}
	}
	for i, tx := range s.draft.Txs {
		if tx == nil {
			s.missing = append(s.missing, uint32(i))
		}
	}
	for try := 1; !s.lookUp() && try < lookupTries && sleep(ctx, lookupPause); try++ {
	}
	return len(s.missing) == 0 && s.offer(s.draft)
}

// lookUp fills gaps from the mempool, and reports whether none is left.
func (s *search) lookUp() bool {
	ids := make([]uint64, len(s.missing))
	for i, index := range s.missing {
		ids[i] = s.ids[index]
	}
	found, _ := s.pool.era.cfg.Txs.Lookup(ids)
	var left []uint32
	for i, index := range s.missing {
		if s.draft.Txs[index] = found[i]; found[i] == nil {
			left = append(left, index)
		}
	}
	s.missing = left
	return len(left) == 0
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
			if a.payload != nil && s.take(a.payload) {
				return true
			}
			if a.from == asked {
				return false
			}
		}
	}
}

func (s *search) take(content *pb.Payload) bool {
	if len(s.missing) == 0 || len(content.Txs) != len(s.missing) {
		return s.offer(content)
	}
	for i, index := range s.missing {
		s.draft.Txs[index] = content.Txs[i]
	}
	// The peer lied, or two transactions share an id. From here on, ask for the whole.
	s.missing = nil
	return s.offer(s.draft)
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
