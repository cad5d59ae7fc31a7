package serve

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/engine/blocksync"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// slowPeers is a network whose peers read nothing.
type slowPeers struct {
	backlog map[p2p.ID]int
	last    *nodepb.Packet
}

func (n *slowPeers) PeerBacklog(id p2p.ID, _ network.Channel) int { return n.backlog[id] }
func (n *slowPeers) Peers() []p2p.ID                              { return slices.Collect(maps.Keys(n.backlog)) }
func (*slowPeers) Drop(p2p.ID, error)                             {}

func (n *slowPeers) Answer(to p2p.ID, answer *nodepb.Packet) {
	n.backlog[to] += answer.Size()
	n.last = answer
}

type noCommits struct{ Blocks }

func (noCommits) Commit(int64) ([]byte, error) { return nil, nil }

// newServer holds a chain whose blocks carry the payloads, from height 1.
func newServer(t *testing.T, contents ...*pb.Payload) (*Server, *slowPeers) {
	var finals []consensus.Final
	held := map[payloads.Key]*chain.Payload{}
	for i, content := range contents {
		payload, err := chain.NewPayload(content, nil)
		require.NoError(t, err)
		h := &pb.Header{Version: 1, Height: uint64(i + 1), PayloadHeight: int64(i + 1), PayloadHash: payload.Hash}
		held[payloads.KeyOf(h)] = payload
		proof := &pb.FinalityProof{Header: h, Child: &pb.Header{ParentCertificate: &pb.Certificate{Height: h.Height}}}
		finals = append(finals, consensus.Final{Block: &pb.Block{Header: h}, Proof: proof})
	}
	net := &slowPeers{backlog: map[p2p.ID]int{}}
	return &Server{
		Queue: NewQueue(net, log.NewNopLogger()), Sender: net, Blocks: noCommits{}, Executed: func() int64 { return 0 },
		Final: func(height uint64) (consensus.Final, error) { return finals[height-1], nil },
		Held:  func(key payloads.Key) *chain.Payload { return held[key] },
		Find:  func(key payloads.Key) (*chain.Payload, error) { return held[key], nil },
	}, net
}

func requestFor(t *testing.T, s *Server, height uint64) *nodepb.PayloadRequest {
	f, err := s.Final(height)
	require.NoError(t, err)
	return &nodepb.PayloadRequest{Height: f.Block.Header.PayloadHeight, Hash: f.Block.Header.PayloadHash}
}

func oneTx(size int) *pb.Payload { return &pb.Payload{Txs: [][]byte{make([]byte, size)}} }

func TestThePayloadWithMostPartsReachesVotersAndNodesThatSync(t *testing.T) {
	most := &pb.Payload{Txs: make([][]byte, limits.MaxTxs)}
	require.NoError(t, limits.CheckPayload(most))
	require.Error(t, limits.CheckPayload(&pb.Payload{Txs: make([][]byte, limits.MaxTxs+1)}))
	s, net := newServer(t, &pb.Payload{Txs: make([][]byte, 1<<17)}, most, oneTx(1))
	glance := func(packet *nodepb.Packet) wire.Glance {
		body, err := packet.Marshal()
		require.NoError(t, err)
		g, err := wire.Peek(network.Sync, body)
		require.NoError(t, err)
		return g
	}
	s.AnswerPayload("voter", requestFor(t, s, 2), false)
	voted := glance(net.last).Payload

	entries, err := s.readChain(&pb.ChainRequest{From: 1}, 3, nil)
	require.NoError(t, err)
	require.Len(t, entries, 2, "the answer ends with the block that fills it")
	require.NotNil(t, entries[1].Certificate)
	g := glance(wire.Consensus(&pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: entries}}}))
	_, err = blocksync.NewDelivery("server", g, 0)
	require.NoError(t, err)
	_, loads, err := wire.SplitChain(g)
	require.NoError(t, err)
	require.Equal(t, voted, loads[1].Payload)
	payload, err := payloads.Decode(voted)
	require.NoError(t, err)
	require.Equal(t, limits.MaxTxs, len(payload.Txs)) //nolint:testifylint // Len would print them all
}

func TestAnswersAreBoundedForTheNodeAndSmallOnesStillGo(t *testing.T) {
	const large = 4 << 20
	s, net := newServer(t, oneTx(large), oneTx(100))
	for peer := range 200 {
		for range 8 {
			s.AnswerPayload(p2p.ID(fmt.Sprint(peer)), requestFor(t, s, 1), false)
		}
	}
	total := 0
	for _, backlog := range net.backlog {
		require.Less(t, backlog, peerBacklog+large)
		total += backlog
	}
	require.InDelta(t, fullBacklog, total, large)
	s.AnswerPayload("honest", requestFor(t, s, 2), false)
	require.Positive(t, net.backlog["honest"])
}

func TestStrangersWaitInAQueueThatIsBoundedInBytes(t *testing.T) {
	s, net := newServer(t, oneTx(100))
	request := requestFor(t, s, 1)
	request.Indexes = make([]uint32, 1<<18)
	for peer := range 40 {
		id := p2p.ID(fmt.Sprint(peer))
		s.Queue.Add(id)
		s.AnswerPayload(id, request, true)
	}
	require.Empty(t, net.backlog)
	require.Len(t, s.Queue.jobs, queueBytes>>20)
	s.AnswerPayload("39", requestFor(t, s, 1), true)
	require.Len(t, s.Queue.jobs, queueBytes>>20+1, "a request without a list still has room")

	synctest.Test(t, func(t *testing.T) {
		jobs := s.Queue.jobs
		s.Queue.jobs = make(chan job, len(jobs)) // Wait only sees channels that were made in here
		for len(jobs) > 0 {
			s.Queue.jobs <- <-jobs
		}
		go s.Queue.work(t.Context())
		synctest.Wait()
	})
	require.Len(t, net.backlog, queueBytes>>20+1)
	require.Zero(t, s.Queue.bytes)
}
