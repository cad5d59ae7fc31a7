package engine

import (
	"bytes"
	"context"
	"errors"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/node/internal/network"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	serveWorkers = 2
	serveQueue   = 512
	servePerPeer = 16
	// Requests above requestsPerSecond or servePerPeer are overruns, and get no answer. An
	// honest peer then waits for a time-out, so one that goes on at this rate is dropped.
	requestsPerSecond = 2000
	overrunsPerSecond = 100
	overrunBurst      = 4096
	// An answer ends with the block that takes it past either limit.
	answerBlocks = 64
	answerBytes  = 2 << 20
	// A peer with this much waiting for it gets no further answers.
	backlogBytes = 8 * answerBytes
)

// job is a peer's request that needs the disk.
type job struct {
	peer   p2p.ID
	answer func() error
}

var errFlood = errors.New("it floods this node with requests")

// admit reports whether a peer's request is within its rate.
func (e *Engine) admit(from p2p.ID) (admitted bool) {
	e.peers.with(from, func(p *peer) { admitted = p.requests.Allow() })
	if !admitted {
		e.overrun(from)
	}
	return admitted
}

func (e *Engine) overrun(from p2p.ID) {
	floods := false
	e.peers.with(from, func(p *peer) { floods = !p.overruns.Allow() })
	if floods {
		e.cfg.Network.Drop(from, errFlood)
	}
}

// enqueue drops requests beyond the limits. Honest peers ask again.
func (e *Engine) enqueue(from p2p.ID, answer func() error) {
	over := false
	e.peers.with(from, func(p *peer) {
		if over = p.serving >= servePerPeer; over {
			return
		}
		select {
		case e.serving <- job{from, answer}:
			p.serving++
		default:
		}
	})
	if over {
		e.overrun(from)
	}
}

func (e *Engine) serve(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case j := <-e.serving:
			if e.cfg.Network.PeerBacklog(j.peer, network.Sync) < backlogBytes {
				if err := j.answer(); err != nil {
					e.cfg.Logger.Error("Failed to answer a peer", "peer", j.peer, "err", err)
				}
			}
			e.peers.with(j.peer, func(p *peer) { p.serving = max(0, p.serving-1) })
		}
	}
}

func (e *Engine) serveCommit(to p2p.ID, height int64) error {
	commit, err := e.cfg.Driver.Commit(height)
	if commit != nil {
		e.sendPeer(to, network.Sync, &nodepb.Packet{Sum: &nodepb.Packet_Commit{Commit: commit}})
	}
	return err
}

func (e *Engine) serveBlocks(to p2p.ID, from int64) error {
	blocks, size := &nodepb.Blocks{}, 0
	for height := from; len(blocks.Blocks) < answerBlocks && size < answerBytes; height++ {
		block, err := e.cfg.Driver.Export(height)
		if err != nil {
			return err
		}
		if block == nil {
			break
		}
		blocks.Blocks, size = append(blocks.Blocks, block), size+block.Size()
	}
	e.sendPeer(to, network.Sync, &nodepb.Packet{Sum: &nodepb.Packet_Blocks{Blocks: blocks}})
	return nil
}

// Payload returns the payload that a header names, or nil if this node does not hold it.
func (e *Engine) Payload(h *pb.Header) (*abci.Payload, error) {
	return e.era.Load().findPayload(keyOf(h))
}

func (r *era) findPayload(key payloadKey) (*abci.Payload, error) {
	if payload := r.payloads.get(key); payload != nil {
		return payload, nil
	}
	var payload *abci.Payload
	kept, err := r.chain.KeptPayload(key.height)
	if errors.Is(err, store.ErrNotStored) {
		payload, err = r.cfg.Driver.StoredPayload(key.height)
	} else if err == nil {
		payload, err = abci.NewPayload(kept, nil)
	}
	if payload == nil || !bytes.Equal(payload.Hash, []byte(key.hash)) {
		return nil, err
	}
	return payload, nil
}

// onPayloadRequest answers from memory at once, since a vote may be waiting.
func (r *era) onPayloadRequest(from p2p.ID, request *nodepb.PayloadRequest) {
	key := payloadKey{request.GetHeight(), string(request.GetHash())}
	if len(key.hash) > 64 || len(request.GetIndexes()) > decoding.Messages {
		return
	}
	if payload := r.payloads.get(key); payload != nil || key.height > r.cfg.Driver.Progress().Height {
		if r.cfg.Network.PeerBacklog(from, network.Sync) < backlogBytes {
			r.servePayload(from, request, payload)
		}
		return
	}
	r.enqueue(from, func() error {
		payload, err := r.findPayload(key)
		r.servePayload(from, request, payload)
		return err
	})
}

func (r *era) servePayload(to p2p.ID, request *nodepb.PayloadRequest, payload *abci.Payload) {
	response := &nodepb.PayloadResponse{Height: request.GetHeight(), Hash: request.GetHash()}
	if payload != nil {
		response.Payload = excerpt(payload.Payload, request.GetIndexes())
	}
	r.sendPeer(to, network.Sync, &nodepb.Packet{Sum: &nodepb.Packet_PayloadResponse{PayloadResponse: response}})
}

// excerpt returns the whole payload unless the indexes rise and lie within it.
func excerpt(payload *pb.Payload, indexes []uint32) *pb.Payload {
	part := &pb.Payload{}
	for i, index := range indexes {
		if int(index) >= len(payload.Txs) || i > 0 && index <= indexes[i-1] {
			return payload
		}
		part.Txs = append(part.Txs, payload.Txs[index])
	}
	if len(indexes) == 0 {
		return payload
	}
	return part
}

// onChainRequest runs on the loop, to take the tip and the final height at one moment.
func (r *era) onChainRequest(from p2p.ID, request *pb.ChainRequest) {
	final, tail := r.chain.Height(), r.machine.Tail(request.GetBlockHash())
	if r.machine.Status().Final.Height != final {
		tail = nil // blocks have become final that are not stored yet
	}
	r.enqueue(from, func() error {
		chain, err := r.readChain(request, final, tail)
		r.sendPeer(from, network.Sync, consensusPacket(&pb.Message{Sum: &pb.Message_Chain{Chain: chain}}))
		if errors.Is(err, store.ErrNotStored) || r.ctx.Err() != nil {
			return nil //nolint:nilerr // the blocks are pruned, or the store has closed with its era
		}
		return err
	})
}

func (r *era) readChain(request *pb.ChainRequest, final uint64, tail []*pb.ChainEntry) (*pb.Chain, error) {
	chain, size := &pb.Chain{Id: request.GetId()}, 0
	count := uint64(answerBlocks)
	if request.GetCount() > 0 {
		count = min(count, uint64(request.Count))
	}
	height := request.GetFrom()
	for ; height <= final && count > 0 && size < answerBytes; height, count = height+1, count-1 {
		f, err := r.chain.Final(height)
		if err != nil {
			return &pb.Chain{Id: chain.Id}, err
		}
		entry := &pb.ChainEntry{Block: f.Block}
		if err := r.addPayload(entry, request.GetPayloadsFrom()); err != nil {
			return &pb.Chain{Id: chain.Id}, err
		}
		size += entry.Size()
		entries := f.Entries(height == final || count == 1 || size >= answerBytes)
		entries[0].Payload, entries[0].Commit = entry.Payload, entry.Commit
		chain.Entries = append(chain.Entries, entries...)
	}
	if height > final {
		chain.Entries = append(chain.Entries, tail...)
	}
	return chain, nil
}

func (r *era) addPayload(entry *pb.ChainEntry, from int64) error {
	h := entry.Block.Header
	if len(h.PayloadHash) == 0 || h.PayloadHeight < from {
		return nil
	}
	payload, err := r.findPayload(keyOf(h))
	if payload == nil {
		return err
	}
	entry.Payload = payload.Payload
	entry.Commit, err = r.cfg.Driver.Commit(h.PayloadHeight)
	return err
}
