package blocksync

import (
	"crypto/sha256"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// stage is a machine that takes every block, its pool, and the peers' side of the network.
type stage struct {
	tip   uint64
	asked map[p2p.ID][]*pb.ChainRequest
	put   []int64
}

func (s *stage) Status() consensus.Status {
	return consensus.Status{Tip: &pb.Header{Height: s.tip}, Final: &pb.Header{Height: s.tip}}
}

func (*stage) Pending() []consensus.Final { return nil }
func (*stage) Busy(*pb.Header) bool       { return false }

func (s *stage) Receive(_ time.Time, _ consensus.Peer, m *pb.Message) error {
	for _, entry := range m.GetChain().Entries {
		s.tip = entry.Block.Header.Height
	}
	return nil
}

func (s *stage) Put(height int64, _ uint64, _ *chain.Payload, _ []byte) {
	s.put = append(s.put, height)
}

func (s *stage) Ask(to p2p.ID, request *nodepb.Packet) bool {
	s.asked[to] = append(s.asked[to], request.GetConsensus().GetChainRequest())
	return true
}

// newSyncer has asked four peers for eight spans.
func newSyncer(now time.Time) (*Syncer, *stage) {
	st, table := &stage{asked: map[p2p.ID][]*pb.ChainRequest{}}, peers.NewTable()
	for _, id := range []p2p.ID{"a", "b", "c", "d"} {
		table.Add(id)
		table.SetStatus(id, &nodepb.Status{FinalHeight: maxSpans * spanBlocks})
	}
	s := New(Config{
		Executed: func() int64 { return 0 }, Payloads: st, Sender: st, Peers: table, Board: &view.Board{},
		Timeout: time.Second, Logger: log.NewNopLogger(),
	})
	s.Advance(now, st)
	return s, st
}

func answerTo(sp *span, size int) *Delivery {
	entries := []*pb.ChainEntry{{Block: &pb.Block{Header: &pb.Header{Height: sp.to}}}}
	return &Delivery{from: sp.peer, chain: &pb.Chain{Id: sp.id, Entries: entries}, loads: make([]wire.Load, 1), size: size}
}

func TestEarlyAnswersAreBoundedInBytesAndAskedForAgain(t *testing.T) {
	now := time.Now()
	s, st := newSyncer(now)
	require.Len(t, s.spans, maxSpans)
	for _, sp := range s.spans[1:] {
		s.Take(now, st, answerTo(sp, maxHeldBytes/2))
	}
	require.Equal(t, maxHeldBytes, s.heldBytes())
	require.Len(t, slices.Concat(slices.Collect(maps.Values(st.asked))...), maxSpans, "no use in asking again yet")

	for range maxSpans - 2 {
		require.NotEmpty(t, s.spans[0].peer)
		s.Take(now, st, answerTo(s.spans[0], 2*maxHeldBytes))
	}
	require.EqualValues(t, maxSpans*spanBlocks, st.tip)
}

func TestAPayloadIsNotKeptUnlessTheMachineTookItsBlock(t *testing.T) {
	now := time.Now()
	s, st := newSyncer(now)
	payload, err := chain.NewPayload(&pb.Payload{Txs: [][]byte{[]byte("tx")}}, nil)
	require.NoError(t, err)
	deliver := func(hash []byte) (*Delivery, error) {
		entry := &pb.ChainEntry{Block: &pb.Block{Header: &pb.Header{Height: 1, PayloadHeight: 1, PayloadHash: hash}}, Payload: payload.Payload}
		body, err := wire.Consensus(&pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: []*pb.ChainEntry{entry}}}}).Marshal()
		require.NoError(t, err)
		g, err := wire.Peek(network.Sync, body)
		require.NoError(t, err)
		return NewDelivery("a", g, len(body))
	}
	_, err = deliver(make([]byte, sha256.Size))
	require.ErrorContains(t, err, "the payload of block 1 does not match its header")
	d, err := deliver(payload.Hash)
	require.NoError(t, err)
	s.Take(now, st, d)
	require.Empty(t, st.put)
	s.Take(now, withPending{st, d.chain.Entries[0].Block}, d)
	require.Equal(t, []int64{1}, st.put)
}

type withPending struct {
	*stage
	block *pb.Block
}

func (w withPending) Pending() []consensus.Final { return []consensus.Final{{Block: w.block}} }
