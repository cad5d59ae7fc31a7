package loop

import (
	"context"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/blocksync"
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
		valid bool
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

// Inbox is the only way for other goroutines to reach the loop. Its methods wait while it is full.
type Inbox struct {
	events chan event
	closed <-chan struct{}
}

// NewInbox returns an inbox that discards events once ctx has ended.
func NewInbox(ctx context.Context) *Inbox {
	return &Inbox{events: make(chan event, inboxLength), closed: ctx.Done()}
}

func (in *Inbox) post(e event) {
	select {
	case in.events <- e:
	case <-in.closed:
	}
}

// Message passes on a peer's message for the machine. The loop calls blame if it is faulty.
func (in *Inbox) Message(from p2p.ID, message *pb.Message, blame func(error)) {
	in.post(received{from, message, blame})
}

// Hint passes on where a peer claims to stand.
func (in *Inbox) Hint(from p2p.ID, at pb.Position) { in.post(hinted{from, at}) }

// Request passes on a peer's request for blocks.
func (in *Inbox) Request(from p2p.ID, request *pb.ChainRequest) { in.post(requested{from, request}) }

// Answer passes on fetched blocks.
func (in *Inbox) Answer(delivery *blocksync.Delivery) { in.post(fetched{delivery}) }

// Wake says that a block may now be due.
func (in *Inbox) Wake() { in.post(woken{}) }
