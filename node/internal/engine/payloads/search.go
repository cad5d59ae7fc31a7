package payloads

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/internal/untrusted"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/tasks"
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
	cfg     Config
	key     Key
	cancel  context.CancelFunc
	ended   <-chan struct{}
	answers chan answer
}

type answer struct {
	from p2p.ID
	// payload is encoded, or nil if the peer has none.
	payload []byte
	// read is closed when the search is done with it.
	read chan struct{}
}

func (p *Pool) startSearch(s *Slot, attachment []byte, from p2p.ID) *search {
	ctx, cancel := context.WithCancel(p.cfg.Tasks.Context())
	work := &search{cfg: p.cfg, key: s.Key, cancel: cancel, answers: make(chan answer), ended: ctx.Done()}
	p.cfg.Tasks.Go(func() {
		defer cancel()
		payload := work.assemble(ctx, attachment)
		if payload == nil {
			payload = work.ask(ctx, from)
		}
		if payload != nil {
			p.found(s, payload)
		}
	})
	return work
}

// match returns nil unless the content is the payload sought.
func (s *search) match(content *pb.Payload) *chain.Payload {
	if content == nil {
		return nil
	}
	var keys []types.TxKey
	if content == s.content {
		keys = s.allKeys()
	}
	payload, err := chain.NewPayload(content, keys)
	if err != nil || !bytes.Equal(payload.Hash, []byte(s.key.Hash)) {
		return nil
	}
	return payload
}

// assemble works from the attachment.
func (s *search) assemble(ctx context.Context, attachment []byte) *chain.Payload {
	// A payload that is within a later block's larger limit is fetched whole.
	maxBytes := s.cfg.Progress().State.ConsensusParams.Block.MaxBytes
	if maxBytes <= 0 {
		maxBytes = types.MaxBlockSizeBytes
	}
	s.draft = newDraft(attachment, maxBytes)
	giveUp := time.Now().Add(s.cfg.Timeout / lookupsPerTimeout)
	for pause := lookupPause; !s.lookUp(s.cfg.Txs) && time.Now().Before(giveUp) && tasks.Sleep(ctx, pause); {
		pause = min(2*pause, maxLookupPause)
	}
	s.restoreFrame(ctx)
	return s.match(s.whole())
}

// restoreFrame gives the draft up if that fails, so that the payload is fetched whole.
func (s *search) restoreFrame(ctx context.Context) {
	if len(s.content.GetFrame()) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, s.cfg.Timeout/2)
	defer cancel()
	var err error
	if s.content.Frame, err = s.cfg.Frames.RestoreFrame(ctx, s.key.Height, s.content.Frame); err != nil {
		s.draft = draft{}
	}
}

// ask goes round the peers, and back to the one who sent the proposal every other time.
func (s *search) ask(ctx context.Context, first p2p.ID) *chain.Payload {
	pause := askPause
	for try := 0; ctx.Err() == nil; try++ {
		asked := first
		if first == "" || try%2 == 1 {
			asked = s.cfg.Peers.Pick(func(p peers.Peer) bool { return p.Status.GetBase() <= s.key.Height })
		}
		request := &nodepb.PayloadRequest{Height: s.key.Height, Hash: []byte(s.key.Hash), Indexes: s.missing}
		if s.cfg.Sender.Ask(asked, &nodepb.Packet{Sum: &nodepb.Packet_PayloadRequest{PayloadRequest: request}}) {
			if payload := s.awaitAnswer(ctx, asked, s.cfg.Timeout/2); payload != nil {
				return payload
			}
		}
		if payload := s.awaitAnswer(ctx, "", pause); payload != nil {
			return payload
		}
		pause = min(2*pause, maxAskPause)
	}
	return nil
}

// awaitAnswer returns the payload if it comes. A late answer to an earlier request counts too.
func (s *search) awaitAnswer(ctx context.Context, asked p2p.ID, patience time.Duration) *chain.Payload {
	timeout := time.After(patience)
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-timeout:
			return nil
		case a := <-s.answers:
			payload := s.read(a.payload)
			close(a.read)
			if payload != nil || a.from == asked {
				return payload
			}
		}
	}
}

// read decodes an answer only if it is the payload sought, or could fill the gaps.
func (s *search) read(encoded []byte) *chain.Payload {
	if encoded == nil {
		return nil
	}
	if hash := sha256.Sum256(encoded); string(hash[:]) == s.key.Hash {
		payload, _ := Decode(encoded)
		return payload
	}
	if len(s.missing) == 0 {
		return nil
	}
	gaps := untrusted.Limits{Bytes: int(s.maxBytes), Messages: 1, Fields: len(s.missing)}
	var answer pb.Payload
	if gaps.Decode(encoded, &answer) != nil {
		s.missing = nil // the next request is for the whole, which may be within a later limit
		return nil
	}
	return s.match(s.complete(&answer))
}

// Decode reads a payload from a peer. Only its own encoding is taken, since that is what this node would serve.
func Decode(encoded []byte) (*chain.Payload, error) {
	content, err := limits.DecodePayload(encoded)
	if err != nil {
		return nil, err
	}
	payload, err := chain.NewPayload(content, nil)
	if err == nil && !bytes.Equal(payload.Encoded, encoded) {
		return nil, errors.New("the payload is not encoded canonically")
	}
	return payload, err
}

// Deliver passes a peer's answer to the search that it belongs to, if there still is
// one, and returns once that has read it. encoded is nil if the peer has no payload.
func (p *Pool) Deliver(from p2p.ID, key Key, encoded []byte) {
	var work *search
	p.mu.Lock()
	if s := p.slots[key]; s != nil {
		work = s.search
	}
	p.mu.Unlock()
	if work == nil {
		return
	}
	a := answer{from, encoded, make(chan struct{})}
	select {
	case work.answers <- a:
		<-a.read
	case <-work.ended:
	}
}
