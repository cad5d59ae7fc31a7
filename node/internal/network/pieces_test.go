package network

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// noise returns bytes in which a misplaced piece would show.
func noise(length int) []byte {
	body := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(length)}).Read(body)
	return body
}

func piecesOf(message uint64, frame *pb.Frame) (pieces []*pb.Frame) {
	p := newParcel(frame)
	for index := range pieceCount(p.length) {
		pieces = append(pieces, p.piece(message, index))
	}
	return pieces
}

func (n *Network) feed(from *link, ch Channel, frames ...*pb.Frame) error {
	for _, frame := range frames {
		data, err := frame.Marshal()
		if err == nil {
			err = n.receiveFrame(from, ch, data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func TestShortBodyGoesAsItIs(t *testing.T) {
	frame := &pb.Frame{Body: noise(pieceBytes)}
	pieces := piecesOf(1, frame)
	require.Equal(t, []*pb.Frame{frame}, pieces)
	require.Same(t, &frame.Body[0], &pieces[0].Body[0])

	address := make([]byte, len(Address{}))
	widest := pb.Frame{
		Body: frame.Body, To: address, Origin: address, Hops: maxCost, Height: -1, Piece: &pb.Piece{Message: 1, Total: 1 << 31, Index: 1 << 31},
	}
	require.LessOrEqual(t, widest.Size(), pieceBytes+frameOverhead)
}

func TestPiecesMayComeInAnyOrder(t *testing.T) {
	n, box := offline(), &inbox{}
	n.Handle(Sync, box)
	var frames []*pb.Frame
	lengths := []int{pieceBytes + 1, 2 * pieceBytes, 10*pieceBytes - 1}
	for i, length := range lengths {
		frames = append(frames, piecesOf(uint64(i), &pb.Frame{Body: noise(length)})...)
	}
	shuffle(frames)
	require.NoError(t, n.feed(n.join(inbound, 1)[0], Sync, frames...))
	for _, length := range lengths {
		require.Len(t, box.matching(string(noise(length))), 1)
	}
	require.Zero(t, n.budget.inUse())
}

func TestPiecesMustAgree(t *testing.T) {
	n := offline()
	links := n.join(inbound, 3)
	first, longer := piecesOf(1, &pb.Frame{Body: noise(2 * pieceBytes)})[0], piecesOf(1, &pb.Frame{Body: noise(3 * pieceBytes)})[2]
	require.ErrorContains(t, n.feed(links[0], Sync, first, first), "comes twice")
	require.Zero(t, n.budget.inUse())
	require.ErrorContains(t, n.feed(links[1], Sync, first, longer), "differ")
	require.NoError(t, n.feed(links[2], Sync, first))
	require.ErrorContains(t, n.feed(links[2], Txs, first), "differ")
}

func TestOnlyWantedMessagesTakeRoom(t *testing.T) {
	n, key := offline(), ed25519.GenPrivKey().PubKey()
	n.config.ValidatorKey = ed25519.GenPrivKey()
	n.self = Address(n.config.ValidatorKey.PubKey().Address())
	n.SetValidators([]crypto.PubKey{key})
	keeps := func(from *link, ch Channel, length int, frame pb.Frame) bool {
		frame.Body, frame.Piece = make([]byte, pieceBytes), &pb.Piece{Total: uint32(length)}
		require.NoError(t, n.feed(from, ch, &frame))
		defer from.assembler.expire(&n.budget, time.Now().Add(2*assemblyTimeout))
		return n.budget.inUse() > 0
	}
	stranger, chosen, validator := n.join(inbound, 1)[0], n.join(dialled, 1)[0], n.join(trusted, 1)[0]
	for _, l := range []*link{stranger, chosen, validator} {
		wantChosen, wantTrusted := l != stranger, l == validator
		require.True(t, keeps(l, Sync, MaxUnaskedBytes, pb.Frame{}))
		require.False(t, keeps(l, Sync, MaxUnaskedBytes+1, pb.Frame{}))
		n.Expect(l.id)
		require.True(t, keeps(l, Sync, largeBytes, pb.Frame{}))
		require.Equal(t, wantChosen, keeps(l, Sync, MaxSyncBytes, pb.Frame{}))

		require.True(t, keeps(l, Consensus, maxStrangerBytes, pb.Frame{}))
		require.Equal(t, wantTrusted, keeps(l, Consensus, maxStrangerBytes+1, pb.Frame{}))
		require.True(t, keeps(l, Consensus, MaxConsensusBytes, pb.Frame{Origin: key.Address(), To: n.self[:], Hops: 1}))
		require.False(t, keeps(l, Consensus, MaxConsensusBytes, pb.Frame{Origin: key.Address(), Hops: 1}), "it is off the path")

		require.True(t, keeps(l, Txs, n.config.Node.Mempool.MaxTxBytes+batchSlack, pb.Frame{}))
		require.Equal(t, wantTrusted, keeps(l, Txs, MaxTxsBytes, pb.Frame{}))
	}
	n.advancedAt.Store(new(time.Now().Add(-2 * standstill)))
	require.True(t, keeps(stranger, Sync, MaxSyncBytes, pb.Frame{}))
	n.SetHeight(1)
	require.True(t, keeps(stranger, Sync, MaxSyncBytes, pb.Frame{}), "the next block may be as large")
}

func TestUnfinishedMessagesAreBoundedAndGiveTheirRoomBack(t *testing.T) {
	n, box := offline(), &inbox{}
	n.Handle(Sync, box)
	strangers, body := n.join(inbound, 40), noise(MaxUnaskedBytes)
	for _, l := range strangers {
		for message := range uint64(maxAssemblies + 2) {
			require.NoError(t, n.feed(l, Sync, newParcel(&pb.Frame{Body: body}).piece(message, 0)))
		}
		require.Len(t, l.assembler.open, maxAssemblies)
	}
	require.LessOrEqual(t, n.budget.inUse(), poolBytes[poolOf(inbound, 0)])
	require.NoError(t, n.feed(n.join(trusted, 1)[0], Sync, piecesOf(1, &pb.Frame{Body: body})...))
	require.Len(t, box.messages, 1)
	for _, l := range strangers {
		l.assembler.expire(&n.budget, time.Now().Add(2*assemblyTimeout))
		require.Empty(t, l.assembler.open)
	}
	require.Zero(t, n.budget.inUse())
}

func TestAnAnswerWaitsForRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, box := offline(), &inbox{}
		n.Handle(Sync, box)
		body := noise(largeBytes)
		pieces := piecesOf(1, &pb.Frame{Body: body})
		var senders sync.WaitGroup
		for _, l := range n.join(dialled, 8) {
			n.Expect(l.id)
			senders.Go(func() {
				for _, piece := range pieces {
					assert.NoError(t, n.feed(l, Sync, piece))
					time.Sleep(time.Millisecond)
				}
			})
			synctest.Wait()
		}
		senders.Wait()
		delivered := len(box.messages)
		require.Equal(t, 8, delivered, "only two fit at once")
	})
}

func TestAnAnswerMayBeALittleLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := offline()
		first, second := n.Expect("peer"), n.Expect("peer")
		first()
		first()
		time.Sleep(2 * lateAnswer)
		second()
		time.Sleep(lateAnswer - time.Second)
		require.True(t, n.expected.has("peer"))
		time.Sleep(2 * time.Second)
		require.False(t, n.expected.has("peer"))
	})
}

func TestLongMessagesCrossARelay(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3)
	a, b, relay := nodes[0], nodes[1], nodes[2]
	a.dials(relay)
	b.dials(relay)
	startAll(nodes, nodes[:2])
	eventually(t, "routes both ways", func() bool {
		a.Broadcast(Consensus, []byte("ready"))
		return a.Reachable(b.address()) && len(b.inbox[Consensus].matching("ready")) > 0
	})
	proposal, answer := noise(MaxConsensusBytes), noise(largeBytes+1)
	tx := append([]byte{0x80, 0x80, 0x20}, noise(1<<19)...)
	batch, err := (&mempoolpb.Batch{Version: BatchVersion, Txs: tx}).Marshal()
	require.NoError(t, err)
	a.Broadcast(Consensus, proposal)
	a.Send(b.address(), Txs, batch)
	defer a.Expect(a.Peers()[0])()
	for _, id := range relay.Peers() {
		require.True(t, relay.SendPeer(id, Sync, answer))
		require.True(t, relay.SendPeer(id, Sync, []byte("end")))
	}
	for _, want := range []struct {
		box  *inbox
		body []byte
	}{{b.inbox[Consensus], proposal}, {b.inbox[Txs], batch}, {a.inbox[Sync], answer}, {b.inbox[Sync], []byte("end")}} {
		eventually(t, "the message", func() bool { return want.box.has(want.body) })
	}
	for _, n := range nodes {
		eventually(t, "the budget to empty", func() bool { return n.Held() == 0 })
	}
	require.False(t, b.inbox[Sync].has(answer), "it did not ask")
	require.NotContains(t, b.log.String(), "Lost a peer")
}

func (b *inbox) has(body []byte) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.ContainsFunc(b.messages, func(m Message) bool { return bytes.Equal(m.Body, body) })
}

// FuzzPieces reads each four bytes as a piece: its message, the length and place that it states, and a fault.
func FuzzPieces(f *testing.F) {
	f.Add([]byte{0, 5, 0, 0, 1, 9, 2, 0, 0, 5, 1, 0})
	f.Add([]byte{0, 8, 0, 0, 0, 8, 0, 0})
	f.Add([]byte{0, 255, 3, 1})
	const step = pieceBytes / 4
	source := noise(256*step + pieceBytes)
	f.Fuzz(func(t *testing.T, script []byte) {
		n, box := offline(), &inbox{}
		n.Handle(Sync, box)
		from := n.join(inbound, 1)[0]
		for op := range slices.Chunk(script[:min(len(script)&^3, 1024)], 4) {
			total := int(op[1]) * step
			start := min(int(op[2])*pieceBytes, total)
			body := source[start:max(start, min(start+pieceBytes, total)-int(op[3])/255)]
			if n.feed(from, Sync, &pb.Frame{Body: body, Piece: &pb.Piece{Message: uint64(op[0]), Total: uint32(total), Index: uint32(op[2])}}) != nil {
				break
			}
			require.LessOrEqual(t, n.budget.inUse(), poolBytes[poolOf(inbound, 0)])
		}
		for _, m := range box.messages {
			require.True(t, len(m.Body) <= MaxUnaskedBytes && len(m.Body)%step == 0 && bytes.HasPrefix(source, m.Body))
		}
		n.budget.close(from)
		require.Zero(t, n.budget.inUse())
	})
}

func TestLargestUpdateFitsItsChannel(t *testing.T) {
	n := offline()
	var keys []crypto.PubKey
	for range 3000 {
		keys = append(keys, ed25519.PubKey(crypto.CRandBytes(ed25519.PubKeySize)))
	}
	n.SetValidators(keys)
	l := n.join(trusted, 1)[0]
	for _, signatureBytes := range []int{0, maxSealBytes} {
		for validator, r := range n.table.routes {
			r.cost, r.parent = maxCost, l
			r.announcement = &pb.Announcement{
				Validator: validator[:], Time: 1<<62 + int64(signatureBytes), Signature: make([]byte, signatureBytes),
				NodeId: string(make([]byte, maxAnnouncedText)), Address: string(make([]byte, maxAnnouncedText)),
			}
			l.heard[validator] = heardRoute{}
			l.markDirty(validator)
		}
		routes := 0
		share := func(*pb.Announcement) bool { return signatureBytes > 0 }
		for update := n.table.nextUpdate(l, share); update != nil; update = n.table.nextUpdate(l, share) {
			update.Height, routes = 1<<62, routes+len(update.Routes)
			require.LessOrEqual(t, update.Size(), maxControlBytes)
			require.LessOrEqual(t, len(update.Routes), maxRoutesPerUpdate)
		}
		require.Equal(t, len(keys), routes)
	}
}
