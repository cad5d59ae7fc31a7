package main

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"sync"
	"time"

	"github.com/cometbft/cometbft/evidence"
	ssproto "github.com/cometbft/cometbft/proto/tendermint/statesync"
	"github.com/cometbft/cometbft/statesync"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
	networkpb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// act is one way to take a node's memory. Only false-height ever reads what the node sends.
type act struct {
	step  func(*stranger) error
	pause time.Duration
	// steps is how many a hundred strangers take to have their full effect. For
	// forty, that is more than 256 MiB sent, decoded or asked for, where the act can reach it.
	steps int
}

var acts = map[string]act{
	"unfinished":   {step: leaveUnfinished, pause: lifetime, steps: 100},
	"half-sent":    {step: sendHalves, pause: time.Second, steps: 100},
	"inflating":    {step: sendInflating, steps: 500},
	"postponed":    {step: sendFutureProposals, steps: 300},
	"transactions": {step: sendInvalidTxs, steps: 700},
	"routes":       {step: sendRoutes, steps: 1200},
	"requests":     {step: sendRequests, pause: 50 * time.Millisecond, steps: 4000},
	"false-height": {step: answerFalsely, steps: 30},
}

const (
	falseHeight = 1 << 40
	// unaskedBytes leaves room for a packet's wrapping in the longest message that a node takes unasked.
	unaskedBytes = network.MaxUnaskedBytes - 256
)

var zeros = make([]byte, network.MaxConsensusBytes)

// stranger is one connection.
type stranger struct {
	*settings
	*link
	sequence uint64
}

func (s *stranger) tell(channel byte, packet *nodepb.Packet) { s.sendBody(channel, encode(packet)) }

func wrap(msg *pb.Message) *nodepb.Packet {
	return &nodepb.Packet{Sum: &nodepb.Packet_Consensus{Consensus: msg}}
}

// leaveUnfinished fills the connection's buffers.
func leaveUnfinished(s *stranger) error {
	if err := s.framing.leaveUnfinished(s.channels, zeros[:pieceBytes]); err != nil {
		return err
	}
	return s.flush()
}

// sendHalves begins the longest message that each channel takes, and the longest that it takes from a stranger.
func sendHalves(s *stranger) error {
	for _, m := range []struct {
		channel     byte
		frame       networkpb.Frame
		sent, total int
	}{
		{consensusChannel, networkpb.Frame{Origin: s.other, To: s.own, Hops: 1}, network.MaxConsensusBytes, network.MaxConsensusBytes},
		{syncChannel, networkpb.Frame{}, network.MaxUnaskedBytes, network.MaxUnaskedBytes},
		{syncChannel, networkpb.Frame{}, 1 << 20, network.MaxSyncBytes},
		{txsChannel, networkpb.Frame{}, 1 << 20, 1 << 20},
		{txsChannel, networkpb.Frame{To: s.other}, 1 << 20, network.MaxTxsBytes},
		{evidence.EvidenceChannel, networkpb.Frame{}, 1 << 20, 1 << 20},
		{statesync.SnapshotChannel, networkpb.Frame{}, 1 << 19, 4e6},
		{statesync.ChunkChannel, networkpb.Frame{}, 1 << 19, 16e6},
	} {
		if slices.Contains(s.channels, m.channel) {
			s.sendPieces(m.channel, m.frame, zeros[:m.sent-pieceBytes], m.total)
		}
	}
	return s.flush()
}

// emptyTxs takes two bytes on the wire for each transaction, and 24 once decoded.
func emptyTxs(wireBytes int) *pb.Payload { return &pb.Payload{Txs: make([][]byte, wireBytes/2)} }

// inflating holds packets of the most bytes that a node takes unasked. The last gets its sender dropped.
var inflating = sync.OnceValue(func() [][]byte {
	return [][]byte{
		encode(&nodepb.Packet{Sum: &nodepb.Packet_PayloadRequest{PayloadRequest: &nodepb.PayloadRequest{Height: 1, Indexes: make([]uint32, unaskedBytes)}}}),
		encode(&nodepb.Packet{Sum: &nodepb.Packet_PayloadResponse{PayloadResponse: &nodepb.PayloadResponse{Height: 1, Payload: emptyTxs(unaskedBytes)}}}),
		encode(wrap(&pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: []*pb.ChainEntry{{Payload: emptyTxs(unaskedBytes)}}}}})),
		encode(&nodepb.Packet{Sum: &nodepb.Packet_Commit{Commit: bytes.Repeat([]byte{4<<3 | 2, 0}, unaskedBytes/2)}}),
	}
})

func sendInflating(s *stranger) error {
	packets := inflating()
	s.sendBody(syncChannel, packets[s.sequence%uint64(len(packets))])
	s.sequence++
	return s.flush()
}

// sendFutureProposals sends what a node cannot check yet, and so may keep.
func sendFutureProposals(s *stranger) error {
	for range 16 {
		s.sequence++
		header := *s.large
		header.Height, header.ParentCertificate = falseHeight+s.sequence, nil
		header.PassedOver = slices.Repeat([]*pb.PassedOver{{}}, limits.MaxSeats)
		proposal := &pb.Proposal{Block: &pb.Block{Header: &header}, Attachment: zeros[:60<<10]}
		s.tell(consensusChannel, wrap(&pb.Message{Sum: &pb.Message_Proposal{Proposal: proposal}}))
	}
	return s.flush()
}

func randomBytes(length int) []byte {
	random := make([]byte, length)
	_, _ = rand.Read(random) // it never fails
	return random
}

// sendInvalidTxs sends distinct transactions that a key-value store refuses: the most, and one of a megabyte.
func sendInvalidTxs(s *stranger) error {
	var many []byte
	for range network.MaxBatchTxs {
		many = protowire.AppendString(many, hex.EncodeToString(randomBytes(6)))
	}
	one := protowire.AppendBytes(nil, append([]byte(rand.Text()), zeros[:1e6]...))
	for _, txs := range [][]byte{many, one} {
		s.sendBody(txsChannel, encode(&mempoolpb.Batch{Version: network.BatchVersion, Height: s.height, HandOver: true, Txs: txs}))
	}
	return s.flush()
}

// sendRoutes offers paths to validators that do not exist.
func sendRoutes(s *stranger) error {
	s.sequence++
	update := &networkpb.Control{Sequence: s.sequence}
	for address := range slices.Chunk(randomBytes(2048*len(network.Address{})), len(network.Address{})) {
		update.Routes = append(update.Routes, &networkpb.Route{Validator: address, Cost: 1, ViaYou: true})
	}
	s.send(controlChannel, encode(update))
	return s.flush()
}

// sendRequests asks for the large block in each way that there is, and for snapshots.
func sendRequests(s *stranger) error {
	h := s.large
	s.tell(syncChannel, wrap(&pb.Message{Sum: &pb.Message_ChainRequest{ChainRequest: &pb.ChainRequest{From: h.Height}}}))
	s.tell(syncChannel, &nodepb.Packet{Sum: &nodepb.Packet_PayloadRequest{PayloadRequest: &nodepb.PayloadRequest{Height: h.PayloadHeight, Hash: h.PayloadHash}}})
	s.tell(syncChannel, &nodepb.Packet{Sum: &nodepb.Packet_BlocksRequest{BlocksRequest: h.PayloadHeight}})
	s.tell(syncChannel, &nodepb.Packet{Sum: &nodepb.Packet_CommitRequest{CommitRequest: h.PayloadHeight}})
	s.sendBody(statesync.SnapshotChannel, encode(&ssproto.Message{Sum: &ssproto.Message_SnapshotsRequest{SnapshotsRequest: &ssproto.SnapshotsRequest{}}}))
	s.sequence++
	chunk := &ssproto.ChunkRequest{Height: uint64(h.PayloadHeight) + s.sequence%16, Format: 1}
	s.sendBody(statesync.ChunkChannel, encode(&ssproto.Message{Sum: &ssproto.Message_ChunkRequest{ChunkRequest: chunk}}))
	return s.flush()
}

// heavyChain is an encoded Chain without its id: nearly 8 MiB of the most transactions, which match their header.
var heavyChain = sync.OnceValue(func() []byte {
	payload := emptyTxs(2 * limits.MaxTxs)
	payload.Txs[0] = zeros[:len(zeros)-4<<10]
	hash := sha256.Sum256(encode(payload))
	header := &pb.Header{Version: 1, Height: falseHeight, PayloadHash: hash[:]}
	return encode(&pb.Chain{Entries: []*pb.ChainEntry{{Block: &pb.Block{Header: header}, Payload: payload}}})
})

// answerFalsely claims to be far ahead, and answers the request that this brings.
func answerFalsely(s *stranger) error {
	s.tell(consensusChannel, &nodepb.Packet{Sum: &nodepb.Packet_Status{Status: &nodepb.Status{
		Position: &pb.Position{Epoch: s.large.Epoch, Height: falseHeight + 1}, FinalHeight: falseHeight, Base: 1, Executed: falseHeight,
	}}})
	var request *pb.ChainRequest
	for request == nil {
		var frame networkpb.Frame
		var packet nodepb.Packet
		if err := s.receive(syncChannel, &frame); err != nil {
			return err
		}
		if packet.Unmarshal(frame.Body) == nil {
			request = packet.GetConsensus().GetChainRequest()
		}
	}
	// Encoding the transactions anew for each answer would take the node's processor.
	const consensusField, chainField = 1, 7
	chain := slices.Concat(heavyChain(), encode(&pb.Chain{Id: request.Id}))
	s.sendBody(syncChannel, field(consensusField, field(chainField, chain)))
	return s.flush()
}

func field(number protowire.Number, content []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), content)
}
