package engine

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/untrusted"
	"github.com/linsbft/linsbft/node/internal/engine/loop"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

func newReceiver(ctx context.Context) (*receiver, *loop.Inbox) {
	r := &receiver{peers: peers.NewTable(), asked: wire.NewAsked(nil), budgets: newBudgets()}
	inbox := loop.NewInbox(ctx, &view.Board{})
	r.current.Store(&entry{inbox: inbox})
	return r, inbox
}

func encoded(t *testing.T, packet *nodepb.Packet) []byte {
	body, err := packet.Marshal()
	require.NoError(t, err)
	return body
}

// Each of these would get its sender blamed, or reach a part that is missing here, if it were read.
func TestUnaskedAnswersAreNotRead(t *testing.T) {
	r, _ := newReceiver(t.Context())
	r.asked.Add("peer")
	inflating := &pb.Chain{Entries: slices.Repeat([]*pb.ChainEntry{{}}, 1<<18)}
	for _, packet := range []*nodepb.Packet{
		wire.Consensus(&pb.Message{Sum: &pb.Message_Chain{Chain: inflating}}),
		{Sum: &nodepb.Packet_Blocks{Blocks: &nodepb.Blocks{Blocks: slices.Repeat([]*nodepb.CommittedBlock{{}}, 1<<18)}}},
		{Sum: &nodepb.Packet_PayloadResponse{PayloadResponse: &nodepb.PayloadResponse{Payload: &pb.Payload{}}}},
		{Sum: &nodepb.Packet_Commit{Commit: []byte("no commit")}},
	} {
		require.NoError(t, r.receive(network.Message{Peer: "peer", Body: encoded(t, packet)}, network.Sync))
	}
}

func TestStrangersShareOneBudgetAndHoldUpNoVote(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		r, inbox := newReceiver(ctx)
		proposal := encoded(t, wire.Consensus(&pb.Message{Sum: &pb.Message_Proposal{Proposal: &pb.Proposal{Attachment: make([]byte, 256<<10)}}}))
		var taken atomic.Int64
		send := func(from int, stranger bool) {
			if r.receive(network.Message{Peer: p2p.ID(fmt.Sprint(from)), Stranger: stranger, Body: proposal}, network.Consensus) == nil {
				taken.Add(1)
			}
		}
		for from := range 40 {
			go send(from, true)
		}
		synctest.Wait()
		fit := (16 << 20) / (untrusted.Ratio * len(proposal))
		require.EqualValues(t, fit, taken.Load())
		send(40, false)
		require.EqualValues(t, fit+1, taken.Load())

		stop()
		inbox.Discard()
		synctest.Wait()
		require.EqualValues(t, 41, taken.Load())
		r.budgets.strangers.Take(math.MaxInt)()
		r.budgets.validators.Take(math.MaxInt)()
	})
}
