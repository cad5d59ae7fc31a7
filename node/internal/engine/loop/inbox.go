package loop

import (
	"context"
	"sync"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/blocksync"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// inboxLength bounds the events that wait for the loop.
const inboxLength = 256

// event is one of the types below.
type event interface{ isEvent() }

type (
	received struct {
		from    p2p.ID
		message *pb.Message
		// checked is set for a vote whose signature is known to be good.
		checked *consensus.CheckedVote
		blame   func(error)
	}
	hinted struct {
		from p2p.ID
		at   pb.Position
	}
	requested struct {
		from    p2p.ID
		request *pb.ChainRequest
	}
	fetched struct{ delivery *blocksync.Delivery }
	built   struct {
		parent  *pb.Header
		content consensus.Content
		payload *chain.Payload
	}
	judged struct {
		block consensus.Validation
		// payload is nil for a carrier, and if it could not be had.
		payload *chain.Payload
		verdict verdict
	}
	woken struct{}
)

func (received) isEvent()  {}
func (hinted) isEvent()    {}
func (requested) isEvent() {}
func (fetched) isEvent()   {}
func (built) isEvent()     {}
func (judged) isEvent()    {}
func (woken) isEvent()     {}

// letter is an event with the share of a budget that it holds, if any.
type letter struct {
	event
	release func()
}

func (l letter) done() {
	if l.release != nil {
		l.release()
	}
}

// Inbox is the only way for other goroutines to reach the loop. Its methods wait while it is
// full. Those that take release call it once the event is handled or discarded.
type Inbox struct {
	letters chan letter
	ctx     context.Context
	votes   voteChecker
	// posting lets Discard wait for those who post.
	posting sync.RWMutex
}

// NewInbox returns an inbox that takes nothing more once ctx has ended.
func NewInbox(ctx context.Context, board *view.Board) *Inbox {
	return &Inbox{letters: make(chan letter, inboxLength), ctx: ctx, votes: voteChecker{view: board.View}}
}

func (in *Inbox) post(e event, release func()) {
	in.posting.RLock()
	defer in.posting.RUnlock()
	l := letter{e, release}
	if in.ctx.Err() == nil {
		select {
		case in.letters <- l:
			return
		case <-in.ctx.Done():
		}
	}
	l.done()
}

// Discard empties the inbox for good. Its context and the loop must have ended.
func (in *Inbox) Discard() {
	in.posting.Lock()
	defer in.posting.Unlock()
	for len(in.letters) > 0 {
		(<-in.letters).done()
	}
}

// Message passes on a peer's message for the machine. The loop calls blame if it is faulty.
func (in *Inbox) Message(from p2p.ID, message *pb.Message, blame func(error), release func()) {
	in.post(received{from, message, in.votes.check(message.GetVote()), blame}, release)
}

// Answer passes on fetched blocks.
func (in *Inbox) Answer(delivery *blocksync.Delivery, release func()) {
	in.post(fetched{delivery}, release)
}

// Hint passes on where a peer claims to stand.
func (in *Inbox) Hint(from p2p.ID, at pb.Position) { in.post(hinted{from, at}, nil) }

// Request passes on a peer's request for blocks.
func (in *Inbox) Request(from p2p.ID, request *pb.ChainRequest) {
	in.post(requested{from, request}, nil)
}

// Wake says that a block may now be due.
func (in *Inbox) Wake() { in.post(woken{}, nil) }
