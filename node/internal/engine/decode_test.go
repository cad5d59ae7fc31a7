package engine

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

func marshalled(tb testing.TB, message interface{ Marshal() ([]byte, error) }) []byte {
	tb.Helper()
	encoded, err := message.Marshal()
	require.NoError(tb, err)
	return encoded
}

func chainPacket(entries ...*pb.ChainEntry) *nodepb.Packet {
	return consensusPacket(&pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: entries}}})
}

func TestDecodeCountsPartsBeforeItAllocates(t *testing.T) {
	tooMany := marshalled(t, chainPacket(slices.Repeat([]*pb.ChainEntry{{}}, decoding.Messages)...))
	var packet nodepb.Packet
	require.ErrorContains(t, decoding.Decode(tooMany, &packet), "more than 262144 messages")
	require.ErrorContains(t, decoding.Decode(bytes.Repeat([]byte{8<<3 | byte(protowire.VarintType), 1}, decoding.Fields+1), &packet), "too many fields")
	require.Nil(t, packet.Sum)
}

// FuzzPacket checks that whatever decodes has a stable encoding, a channel, and a safe excerpt.
func FuzzPacket(f *testing.F) {
	block := &pb.Block{Header: &pb.Header{Height: 2, ParentCertificate: &pb.Certificate{Listed: []*pb.SeatSignature{{Seat: 1}}}}}
	held := &pb.Payload{Txs: [][]byte{[]byte("a"), []byte("bb"), []byte("ccc")}}
	for _, packet := range []*nodepb.Packet{
		chainPacket(&pb.ChainEntry{Block: block, Payload: held}),
		consensusPacket(&pb.Message{Sum: &pb.Message_Proposal{Proposal: &pb.Proposal{Block: block, Attachment: []byte("x")}}}),
		consensusPacket(&pb.Message{Sum: &pb.Message_State{State: &pb.State{PreviousVote: &pb.Vote{Seat: 1}}}}),
		{Sum: &nodepb.Packet_Status{Status: &nodepb.Status{Position: &pb.Position{Height: 1}}}},
		{Sum: &nodepb.Packet_PayloadRequest{PayloadRequest: &nodepb.PayloadRequest{Indexes: []uint32{0, 2}}}},
		{Sum: &nodepb.Packet_Evidence{Evidence: &pb.Evidence{Header: block.Header}}},
		{Sum: &nodepb.Packet_Commit{Commit: []byte("x")}},
	} {
		f.Add(marshalled(f, packet))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var packet, again nodepb.Packet
		if decoding.Decode(data, &packet) != nil {
			return
		}
		encoded := marshalled(t, &packet)
		require.NoError(t, decoding.Decode(encoded, &again))
		require.Equal(t, encoded, marshalled(t, &again))
		if isRequest(&packet) {
			require.Error(t, checkChannel(network.Consensus, &packet), "a request could be relayed")
			require.NoError(t, checkChannel(network.Sync, &packet))
		}
		require.LessOrEqual(t, excerpt(held, packet.GetPayloadRequest().GetIndexes()).Size(), held.Size())
	})
}

// heldTxs is a mempool with fixed content.
type heldTxs types.Txs

func (heldTxs) TxsAvailable() <-chan struct{} { return nil }

func (h heldTxs) Lookup(ids []uint64) (types.Txs, []types.TxKey) {
	found := make(types.Txs, len(ids))
	for _, tx := range h {
		key := tx.Key()
		for i, id := range ids {
			if id == binary.BigEndian.Uint64(key[:]) {
				found[i] = tx
			}
		}
	}
	return found, nil
}

// attached returns a payload of the transactions, and its attachment from a leader who holds them all.
func attached(tb testing.TB, gossiped bool, txs ...types.Tx) (*pb.Payload, []byte) {
	tb.Helper()
	payload, err := abci.NewPayload(&pb.Payload{Txs: types.Txs(txs).ToSliceOfBytes(), Frame: []byte("frame")}, nil)
	require.NoError(tb, err)
	attachment, err := (&Engine{cfg: Config{Txs: heldTxs(txs), Gossiped: gossiped}}).attach(payload)
	require.NoError(tb, err)
	return payload.Payload, attachment
}

func TestDraftIsFilledFromTheMempoolAndAPeer(t *testing.T) {
	txs := []types.Tx{[]byte("a"), []byte("b"), []byte("c")}
	payload, attachment := attached(t, true, txs...)
	d := newDraft(attachment, 3)
	require.False(t, d.lookUp(heldTxs{txs[1]}))
	require.Nil(t, d.whole())
	require.Equal(t, []uint32{0, 2}, d.missing)
	require.Equal(t, payload, d.complete(excerpt(payload, d.missing)))
}

func TestAttachmentCannotMultiplyATransactionPastTheBlockLimit(t *testing.T) {
	large := types.Tx(make([]byte, 1000))
	_, attachment := attached(t, true, slices.Repeat([]types.Tx{large}, 100)...)
	for limit, fits := range map[int64]bool{100_000: true, 99_999: false} {
		d := newDraft(attachment, limit)
		require.True(t, d.lookUp(heldTxs{large}))
		require.Equal(t, fits, d.whole() != nil)
	}
}

// FuzzAttachment checks that an attachment and an answer give no payload with gaps or above the limit.
func FuzzAttachment(f *testing.F) {
	const limit = 256
	mempool := heldTxs{make([]byte, 100), []byte("small")}
	for _, gossiped := range []bool{true, false} {
		payload, attachment := attached(f, gossiped, mempool[0], []byte("absent"), mempool[1], mempool[0])
		f.Add(attachment, marshalled(f, excerpt(payload, []uint32{1})))
	}
	f.Fuzz(func(t *testing.T, attachment, answered []byte) {
		d := newDraft(attachment, limit)
		d.lookUp(mempool)
		require.True(t, slices.IsSorted(d.missing))
		built := d.whole()
		if answer := new(pb.Payload); built == nil && answer.Unmarshal(answered) == nil {
			if built = d.complete(answer); built == answer {
				return
			}
		}
		require.False(t, slices.ContainsFunc(built.GetTxs(), func(tx []byte) bool { return tx == nil }), "a gap")
		require.LessOrEqual(t, len(slices.Concat(built.GetTxs()...)), limit)
	})
}
