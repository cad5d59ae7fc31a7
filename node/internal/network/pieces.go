package network

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	// maxAssemblies is how many messages of one peer may be unfinished. Over TCP
	// there is one for each channel, but libp2p may reorder pieces.
	maxAssemblies = 64
	// assemblyTimeout is how long an unfinished message waits for a piece while nobody needs its room.
	assemblyTimeout = time.Minute
	// maxRoomWait stays well short of deadAfter, at which the sender would close the connection.
	maxRoomWait = deadAfter / 2
	roomPause   = 10 * time.Millisecond
)

func pieceCount(length int) int { return max(1, (length+pieceBytes-1)/pieceBytes) }

func pieceLength(length, index int) int { return min(pieceBytes, length-index*pieceBytes) }

// piece returns a frame that shares the parcel's memory. A short body goes whole.
func (p *parcel) piece(message uint64, index int) *pb.Frame {
	frame := p.frame
	if p.length > pieceBytes {
		frame.Body = frame.Body[index*pieceBytes:][:pieceLength(p.length, index)]
		frame.Piece = &pb.Piece{Message: message, Total: uint32(p.length), Index: uint32(index)}
	}
	return &frame
}

// assembler holds the unfinished messages from one peer.
type assembler struct {
	// mu may not be taken under the budget's lock.
	mu   sync.Mutex
	open map[uint64]*assembly
}

// assembly is a message of which some pieces have come.
type assembly struct {
	channel         Channel
	length, missing int
	seenAt          time.Time
	// claim is nil if the message is unwanted. Its pieces are then only counted.
	claim *claim
}

// receivePiece keeps a piece of a wanted message, and acts on the message once it is whole.
func (n *Network) receivePiece(from *link, ch Channel, frame *pb.Frame) error {
	if err := cmp.Or(checkFrame(from, ch, frame), n.checkPiece(ch, frame)); err != nil {
		return err
	}
	c, p, err := n.assemble(from, ch, frame)
	if p == nil {
		return err
	}
	defer n.budget.release(c)
	if s := from.standing(); s != trusted {
		// Joining and decoding take several times the message, so strangers take turns.
		n.deliveryTurn[s].Lock()
		defer n.deliveryTurn[s].Unlock()
	}
	p.frame.Body, p.pieces = bytes.Join(p.pieces, nil), nil
	return n.receiveWhole(from, ch, &p.frame)
}

// awaitRoom holds a stranger's answer back while its pool is full, and returns its claim if room came. A node that syncs
// asks for more than fits at once, and each answer that it lost would cost a time-out. libp2p cannot be held back.
func (n *Network) awaitRoom(from *link, ch Channel, frame *pb.Frame) *claim {
	answer := n.spec(ch).answers || ch == Sync && frame.Piece.Total > MaxUnaskedBytes
	if !answer || frame.Piece.Index > 0 || n.libp2p || from.standing() == trusted {
		return nil
	}
	for p, giveUp := parcelFor(frame), time.Now().Add(maxRoomWait); ; {
		if c := n.budget.takeSpare(from, p, time.Now()); c != nil || time.Now().After(giveUp) || !from.sleep(roomPause) {
			return c
		}
	}
}

// parcelFor returns an empty parcel for the message that a piece belongs to.
func parcelFor(piece *pb.Frame) *parcel {
	return &parcel{frame: pb.Frame{To: piece.To, Origin: piece.Origin, Hops: piece.Hops}, length: int(piece.Piece.Total)}
}

func (n *Network) checkPiece(ch Channel, frame *pb.Frame) error {
	total, index, limit := uint64(frame.Piece.Total), uint64(frame.Piece.Index), n.spec(ch).maxBody
	if isSealed(ch, frame) {
		limit += maxSealBytes
	}
	switch {
	case total > uint64(limit):
		return errTooLong(total, limit)
	case total <= pieceBytes:
		return fmt.Errorf("a message of only %d bytes comes in pieces", total)
	case index*pieceBytes >= total:
		return fmt.Errorf("a message of %d bytes has no piece %d", total, index)
	case len(frame.Body) != pieceLength(int(total), int(index)):
		return fmt.Errorf("piece %d of a message of %d bytes has %d bytes", index, total, len(frame.Body))
	}
	return nil
}

// assemble adds a piece. After the last it returns the parcel, with its claim pinned.
// The first piece to arrive settles the addresses, and whether the message is wanted.
func (n *Network) assemble(from *link, ch Channel, frame *pb.Frame) (*claim, *parcel, error) {
	var room *claim
	wanted := n.wants(from, ch, frame)
	if wanted {
		room = n.awaitRoom(from, ch, frame)
	}
	s, piece, now := &from.assembler, frame.Piece, time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.open[piece.Message]
	if a == nil {
		a = n.begin(from, ch, frame, wanted, room)
	} else if room != nil {
		n.budget.release(room)
	}
	if a.channel != ch || a.length != int(piece.Total) {
		return nil, nil, errors.New("two pieces of a message differ in its channel or length")
	}
	a.seenAt = now
	if a.missing--; a.missing == 0 {
		delete(s.open, piece.Message)
	}
	if a.claim == nil {
		return nil, nil, nil
	}
	p := n.budget.advance(a.claim, now)
	if p == nil {
		return nil, nil, nil
	}
	if p.pieces == nil {
		// The bytes are allocated only as they come, since a length costs a peer nothing to state.
		p.pieces = make([][]byte, pieceCount(p.length))
	}
	if p.pieces[piece.Index] != nil {
		n.budget.release(a.claim)
		return nil, nil, fmt.Errorf("piece %d of a message comes twice", piece.Index)
	}
	p.pieces[piece.Index] = frame.Body
	if a.missing > 0 || !n.budget.pin(a.claim) {
		return nil, nil, nil
	}
	return a.claim, p, nil
}

// begin claims room for all of a message, so that one that has begun can finish.
func (n *Network) begin(from *link, ch Channel, frame *pb.Frame, wanted bool, c *claim) *assembly {
	s, length := &from.assembler, int(frame.Piece.Total)
	if len(s.open) == maxAssemblies {
		s.abandon(&n.budget, s.idlest())
	}
	if wanted && c == nil {
		c = n.budget.take(from, parcelFor(frame), nil, time.Now())
	}
	if c == nil {
		n.logger.Debug("Discarding a message", "peer", from.id, "channel", ch, "bytes", length, "wanted", wanted)
	}
	a := &assembly{channel: ch, length: length, missing: pieceCount(length), claim: c}
	s.open[frame.Piece.Message] = a
	return a
}

func (s *assembler) idlest() (message uint64) {
	var idlest *assembly
	for id, a := range s.open {
		if idlest == nil || a.seenAt.Before(idlest.seenAt) {
			message, idlest = id, a
		}
	}
	return message
}

func (s *assembler) abandon(b *budget, message uint64) {
	if c := s.open[message].claim; c != nil {
		b.release(c)
	}
	delete(s.open, message)
}

// expire forgets the messages whose sender has given up.
func (s *assembler) expire(b *budget, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for message, a := range s.open {
		if now.Sub(a.seenAt) > assemblyTimeout {
			s.abandon(b, message)
		}
	}
}
