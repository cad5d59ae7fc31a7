package wire

import (
	"errors"
	"fmt"
	"iter"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/linsbft/linsbft/node/internal/network"
)

// Kind is what a packet holds.
type Kind int

// The kinds, by what a receiver must know before it decodes.
const (
	// Message is for the state machine or the driver, and comes unasked.
	Message Kind = iota
	Status
	ChainRequest
	PayloadRequest
	CommitRequest
	BlocksRequest
	Chain
	PayloadResponse
	// Commit is a broadcast on one channel and an answer on the other.
	Commit
	Blocks
)

// maxNoteBytes bounds a status, and a request that lists no transactions. Both are kept for a while.
const maxNoteBytes = 1 << 10

// The numbers of the fields that are read without decoding.
const (
	packetConsensus = 1
	messageChain    = 7
	chainEntries    = 1
	chainID         = 2
	entryPayload    = 3
	entryCommit     = 4
	responseHeight  = 1
	responseHash    = 2
	responsePayload = 3
)

var (
	packetKinds = map[protowire.Number]Kind{
		2: Status, 3: PayloadRequest, 4: PayloadResponse, 5: Message, 6: Message, 7: Commit, 8: CommitRequest, 9: BlocksRequest, 10: Blocks,
		11: Message,
	}
	messageKinds = map[protowire.Number]Kind{6: ChainRequest, messageChain: Chain}
)

// IsRequest reports whether the kind asks for an answer.
func (k Kind) IsRequest() bool { return k >= ChainRequest && k <= BlocksRequest }

// IsAnswer reports whether the kind, on that channel, must have been asked for.
func (k Kind) IsAnswer(channel network.Channel) bool { return k >= Chain && channel == network.Sync }

// Topic is what an answer has in common with its request.
type Topic struct {
	Kind Kind
	// ID belongs to a Chain, and Height and Hash to a PayloadResponse.
	ID     uint64
	Height int64
	Hash   string
}

// Glance is what a packet shows without being decoded. It shares the packet's bytes.
type Glance struct {
	Topic
	// Payload is a PayloadResponse's encoded payload, or nil if the peer has none.
	Payload []byte
	// content is the encoded message of that kind.
	content []byte
}

// Peek finds out what a packet is and checks that it may come on the channel. Requests and
// answers stay on the channel that is never relayed, so that a relay cannot be made to
// answer for them, and the rest off it. It allocates nothing but a hash.
func Peek(channel network.Channel, body []byte) (Glance, error) {
	var g Glance
	f, err := onlyField(body)
	if err != nil {
		return g, err
	}
	known := true
	if f.number != packetConsensus {
		g.Kind, known = packetKinds[f.number]
	} else if f, err = onlyField(f.content); err != nil {
		return g, err
	} else {
		g.Kind = messageKinds[f.number]
	}
	g.content = f.content
	switch {
	case !known:
		return g, fmt.Errorf("a packet of unknown kind %d", f.number)
	case g.Kind != Commit && (g.Kind >= ChainRequest) != (channel == network.Sync):
		return g, errors.New("a packet on the wrong channel")
	case (g.Kind == Status || g.Kind.IsRequest() && g.Kind != PayloadRequest) && len(body) > maxNoteBytes:
		return g, fmt.Errorf("a status or request of %d bytes, above the limit of %d", len(body), maxNoteBytes)
	case g.Kind == Chain || g.Kind == PayloadResponse:
		err = g.readTopic()
	}
	return g, err
}

func (g *Glance) readTopic() error {
	var hash []byte
	for f, err := range fields(g.content) {
		switch {
		case err != nil:
			return err
		case g.Kind == Chain:
			if f.number == chainID {
				g.ID = f.value
			}
		case f.number == responseHeight:
			g.Height = int64(f.value)
		case f.number == responseHash:
			hash = f.content
		case f.number == responsePayload:
			g.Payload = f.content
		}
	}
	if len(hash) > MaxHashBytes {
		return fmt.Errorf("a hash of %d bytes", len(hash))
	}
	g.Hash = string(hash)
	return nil
}

// field is a number in value, or bytes in content. whole includes the tag.
type field struct {
	number         protowire.Number
	value          uint64
	content, whole []byte
}

func firstField(data []byte) (field, error) {
	number, kind, at := protowire.ConsumeTag(data)
	if at < 0 {
		return field{}, fmt.Errorf("a malformed packet: %w", protowire.ParseError(at))
	}
	f := field{number: number}
	var length int
	switch kind {
	case protowire.VarintType:
		f.value, length = protowire.ConsumeVarint(data[at:])
	case protowire.BytesType:
		f.content, length = protowire.ConsumeBytes(data[at:])
	default:
		return f, fmt.Errorf("a malformed packet: field %d has wire type %d", number, kind)
	}
	if length < 0 {
		return f, fmt.Errorf("a malformed packet: %w", protowire.ParseError(length))
	}
	f.whole = data[:at+length]
	return f, nil
}

// onlyField refuses a second field, which would replace the first in decoding.
func onlyField(data []byte) (field, error) {
	if len(data) == 0 {
		return field{}, errors.New("empty packet")
	}
	f, err := firstField(data)
	if err == nil && len(f.whole) < len(data) {
		err = errors.New("a packet holds more than one message")
	}
	return f, err
}

// fields yields a message's fields, and ends after an error.
func fields(data []byte) iter.Seq2[field, error] {
	return func(yield func(field, error) bool) {
		for rest := data; len(rest) > 0; {
			f, err := firstField(rest)
			if !yield(f, err) || err != nil {
				return
			}
			rest = rest[len(f.whole):]
		}
	}
}
