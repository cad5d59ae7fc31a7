package serve

import (
	"errors"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// An answer ends with the block that takes it past either limit.
const (
	answerBlocks = 64
	answerBytes  = 2 << 20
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
		Sync(to p2p.ID, packet *nodepb.Packet) bool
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

// AnswerCommit sends the CometBFT commit of a height, if it is stored.
func (s *Server) AnswerCommit(to p2p.ID, height int64) {
	s.Queue.enqueue(to, func() error {
		commit, err := s.Blocks.Commit(height)
		if commit != nil {
			s.Sender.Sync(to, &nodepb.Packet{Sum: &nodepb.Packet_Commit{Commit: commit}})
		}
		return err
	})
}

// AnswerBlocks sends CometBFT blocks from a height on.
func (s *Server) AnswerBlocks(to p2p.ID, from int64) {
	s.Queue.enqueue(to, func() error {
		blocks, size := &nodepb.Blocks{}, 0
		for height := from; len(blocks.Blocks) < answerBlocks && size < answerBytes; height++ {
			block, err := s.Blocks.Export(height)
			if err != nil {
				return err
			}
			if block == nil {
				break
			}
			blocks.Blocks, size = append(blocks.Blocks, block), size+block.Size()
		}
		s.Sender.Sync(to, &nodepb.Packet{Sum: &nodepb.Packet_Blocks{Blocks: blocks}})
		return nil
	})
}

// AnswerPayload answers from memory at once, since a vote may be waiting.
func (s *Server) AnswerPayload(to p2p.ID, request *nodepb.PayloadRequest) {
	key := payloads.Key{Height: request.GetHeight(), Hash: string(request.GetHash())}
	if len(key.Hash) > 64 || len(request.GetIndexes()) > wire.Decoding.Messages {
		return
	}
	if payload := s.Held(key); payload != nil || key.Height > s.Executed() {
		if s.Queue.hasRoom(to) {
			s.sendPayload(to, request, payload)
		}
		return
	}
	s.Queue.enqueue(to, func() error {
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
	s.Sender.Sync(to, &nodepb.Packet{Sum: &nodepb.Packet_PayloadResponse{PayloadResponse: response}})
}

// AnswerChain sends consensus blocks. The final height and the tail above it must be of one moment.
func (s *Server) AnswerChain(to p2p.ID, request *pb.ChainRequest, final uint64, tail []*pb.ChainEntry) {
	s.Queue.enqueue(to, func() error {
		entries, err := s.readChain(request, final, tail)
		s.Sender.Sync(to, wire.Consensus(&pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Id: request.GetId(), Entries: entries}}}))
		if errors.Is(err, store.ErrNotStored) || s.Closed() {
			return nil //nolint:nilerr // the blocks are pruned, or the store has closed
		}
		return err
	})
}

func (s *Server) readChain(request *pb.ChainRequest, final uint64, tail []*pb.ChainEntry) ([]*pb.ChainEntry, error) {
	var chain []*pb.ChainEntry
	count, size := uint64(answerBlocks), 0
	if request.GetCount() > 0 {
		count = min(count, uint64(request.Count))
	}
	height := request.GetFrom()
	for ; height <= final && count > 0 && size < answerBytes; height, count = height+1, count-1 {
		f, err := s.Final(height)
		if err != nil {
			return nil, err
		}
		entry := &pb.ChainEntry{Block: f.Block}
		if err := s.addPayload(entry, request.GetPayloadsFrom()); err != nil {
			return nil, err
		}
		size += entry.Size()
		entries := f.Entries(height == final || count == 1 || size >= answerBytes)
		entries[0].Payload, entries[0].Commit = entry.Payload, entry.Commit
		chain = append(chain, entries...)
	}
	if height > final {
		chain = append(chain, tail...)
	}
	return chain, nil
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
