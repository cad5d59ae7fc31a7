package engine

import (
	"bytes"
	"context"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	// A batch that a proposal names is often just behind it on another link. Asking
	// for it would send it twice, so a voter first waits for this part of a time-out.
	lookupsPerTimeout = 20
	lookupPause       = time.Millisecond
	maxLookupPause    = 16 * time.Millisecond
	// askPause grows to maxAskPause while peers answer that they have nothing.
	askPause    = 5 * time.Millisecond
	maxAskPause = 500 * time.Millisecond
)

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
	giveUp := time.Now().Add(config.Timing.Timeout / lookupsPerTimeout)
	for pause := lookupPause; !s.lookUp(config.Txs) && time.Now().Before(giveUp) && sleep(ctx, pause); {
		pause = min(2*pause, maxLookupPause)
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
