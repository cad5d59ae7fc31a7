package serve

import (
	"cmp"
	"errors"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Blocks reads CometBFT's block store.
type Blocks interface {
	Commit(height int64) ([]byte, error)
	Export(height int64) (*nodepb.CommittedBlock, error)
}

// Server answers for one consensus chain. It is safe for concurrent use.
type Server struct {
	Queue  *Queue
	Sender interface {
		Answer(to p2p.ID, answer *nodepb.Packet)
	}
	Blocks Blocks
	// Executed returns the ABCI height that Blocks has reached.
	Executed func() int64
	Final    func(height uint64) (consensus.Final, error)
	// Held looks for a payload in memory, and Find on disk too.
	Held func(payloads.Key) *chain.Payload
	Find func(payloads.Key) (*chain.Payload, error)
	// Closed reports whether the chain store has closed.
	Closed func() bool
}

func (s *Server) send(to p2p.ID, answer *nodepb.Packet) {
	s.Queue.ifRoom(to, answer.Size(), func() { s.Sender.Answer(to, answer) })
}

// AnswerCommit sends the CometBFT commit of a height, if it is stored.
func (s *Server) AnswerCommit(to p2p.ID, height int64) {
	s.Queue.enqueue(to, 0, func() error {
		commit, err := s.Blocks.Commit(height)
		if commit != nil {
			s.send(to, &nodepb.Packet{Sum: &nodepb.Packet_Commit{Commit: commit}})
		}
		return err
	})
}

// AnswerBlocks sends CometBFT blocks from a height on.
func (s *Server) AnswerBlocks(to p2p.ID, from int64) {
	s.Queue.enqueue(to, 0, func() error {
		blocks, tally := &nodepb.Blocks{}, limits.Answer{}
		for height := from; !tally.Full(); height++ {
			block, err := s.Blocks.Export(height)
			if err != nil {
				return err
			}
			if block == nil {
				break
			}
			blocks.Blocks = append(blocks.Blocks, block)
			tally.AddBlock(block)
		}
		s.send(to, &nodepb.Packet{Sum: &nodepb.Packet_Blocks{Blocks: blocks}})
		return nil
	})
}

// AnswerPayload answers from memory at once, since a vote may be waiting. Strangers always
// wait their turn, since there may be many.
func (s *Server) AnswerPayload(to p2p.ID, request *nodepb.PayloadRequest, stranger bool) {
	if len(request.GetHash()) > wire.MaxHashBytes {
		return
	}
	key := payloads.Key{Height: request.GetHeight(), Hash: string(request.GetHash())}
	if payload := s.Held(key); payload != nil && !stranger || payload == nil && key.Height > s.Executed() {
		s.sendPayload(to, request, payload)
		return
	}
	s.Queue.enqueue(to, 4*cap(request.GetIndexes()), func() error {
		payload, err := s.Find(key)
		s.sendPayload(to, request, payload)
		return err
	})
}

func (s *Server) sendPayload(to p2p.ID, request *nodepb.PayloadRequest, payload *chain.Payload) {
	response := &nodepb.PayloadResponse{Height: request.GetHeight(), Hash: request.GetHash()}
	if payload != nil {
		response.Payload = wire.Excerpt(payload.Payload, request.GetIndexes())
	}
	s.send(to, &nodepb.Packet{Sum: &nodepb.Packet_PayloadResponse{PayloadResponse: response}})
}

// AnswerChain sends consensus blocks. The final height and the tail above it must be of one moment.
func (s *Server) AnswerChain(to p2p.ID, request *pb.ChainRequest, final uint64, tail []*pb.ChainEntry) {
	s.Queue.enqueue(to, 0, func() error {
		entries, err := s.readChain(request, final, tail)
		s.send(to, wire.Consensus(&pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Id: request.GetId(), Entries: entries}}}))
		if errors.Is(err, store.ErrNotStored) || s.Closed() {
			return nil // the blocks are pruned, or the store has closed
		}
		return err
	})
}

func (s *Server) readChain(request *pb.ChainRequest, final uint64, tail []*pb.ChainEntry) ([]*pb.ChainEntry, error) {
	var all, entries []*pb.ChainEntry
	var tally limits.Answer
	height, count := request.GetFrom(), cmp.Or(request.GetCount(), limits.AnswerBlocks)
	for ; height <= final && count > 0 && !tally.Full(); height, count = height+1, count-1 {
		f, err := s.Final(height)
		if err != nil {
			return nil, err
		}
		entry := f.Entries(false)[0]
		if err := s.addPayload(entry, request.GetPayloadsFrom()); err != nil {
			return nil, err
		}
		tally.AddEntry(entry)
		entries = f.Entries(height == final || count == 1 || tally.Full())
		entries[0].Payload, entries[0].Commit = entry.Payload, entry.Commit
		for _, child := range entries[1:] {
			tally.AddEntry(child)
		}
		all = append(all, entries...)
	}
	if height <= final {
		return all, nil
	}
	if tally.Full() {
		tail = tail[:min(len(tail), limits.ClosingEntries+1-len(entries))]
	}
	return append(all, tail...), nil
}

func (s *Server) addPayload(entry *pb.ChainEntry, from int64) error {
	h := entry.Block.Header
	if len(h.PayloadHash) == 0 || h.PayloadHeight < from {
		return nil
	}
	payload, err := s.Find(payloads.KeyOf(h))
	if payload == nil {
		return err
	}
	entry.Payload = payload.Payload
	entry.Commit, err = s.Blocks.Commit(h.PayloadHeight)
	return err
}
