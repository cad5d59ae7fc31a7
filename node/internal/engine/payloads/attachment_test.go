package payloads

import (
	"encoding/binary"
	"math"
	"slices"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// heldTxs is a mempool with fixed content, which came in one batch.
type heldTxs types.Txs

func marshalled(tb testing.TB, message interface{ Marshal() ([]byte, error) }) []byte {
	tb.Helper()
	encoded, err := message.Marshal()
	require.NoError(tb, err)
	return encoded
}

func idOf(key types.TxKey) uint64 { return binary.BigEndian.Uint64(key[:]) }

func (h heldTxs) index(id uint64) int {
	return slices.IndexFunc(h, func(tx types.Tx) bool { return idOf(tx.Key()) == id })
}

func (h heldTxs) Name(keys []types.TxKey) (runs []*mempoolpb.Run, unknown []int) {
	for i, key := range keys {
		at := h.index(idOf(key))
		if at < 0 {
			unknown = append(unknown, i)
		}
		if i > 0 && at > 0 && h[at-1].Key() == keys[i-1] {
			runs[len(runs)-1].Followers++
		} else {
			runs = append(runs, &mempoolpb.Run{First: idOf(key)})
		}
	}
	return runs, unknown
}

func (h heldTxs) Follow(run *mempoolpb.Run) (txs types.Txs, keys []types.TxKey) {
	at := h.index(run.First)
	if at < 0 {
		return nil, nil
	}
	for _, tx := range h[at:min(len(h), at+1+int(run.Followers))] {
		txs, keys = append(txs, tx), append(keys, tx.Key())
	}
	return txs, keys
}

type wholeFrames struct{ Frames }

func (wholeFrames) AbridgeFrame(frame []byte) ([]byte, error) { return frame, nil }

// attached returns a payload of the transactions, and its attachment from a leader who holds them all.
func attached(tb testing.TB, gossiped bool, txs ...types.Tx) (*pb.Payload, []byte) {
	tb.Helper()
	payload, err := chain.NewPayload(&pb.Payload{Txs: types.Txs(txs).ToSliceOfBytes(), Frame: []byte("frame")}, nil)
	require.NoError(tb, err)
	attachment, err := NewPool(Config{Txs: heldTxs(txs), Frames: wholeFrames{}, Gossiped: gossiped}).Attach(payload)
	require.NoError(tb, err)
	return payload.Payload, attachment
}

func TestDraftIsFilledFromTheMempoolAndAPeer(t *testing.T) {
	txs := []types.Tx{[]byte("a"), []byte("b"), []byte("c"), []byte("d")}
	payload, attachment := attached(t, true, txs...)
	d := newDraft(attachment, 4)
	require.False(t, d.lookUp(heldTxs(txs[:2])))
	require.Nil(t, d.whole())
	require.Equal(t, []uint32{2, 3}, d.missing)
	require.Equal(t, payload, d.complete(wire.Excerpt(payload, d.missing)))
}

func TestWhatTheLeaderNeverReceivedGoesInline(t *testing.T) {
	pool := heldTxs{[]byte("a"), []byte("b")}
	payload, err := chain.NewPayload(&pb.Payload{Txs: [][]byte{[]byte("added"), pool[0], pool[1]}}, nil)
	require.NoError(t, err)
	attachment, err := NewPool(Config{Txs: pool, Gossiped: true}).Attach(payload)
	require.NoError(t, err)
	d := newDraft(attachment, 100)
	require.Equal(t, []uint32{1, 2}, d.missing)
	require.True(t, d.lookUp(pool))
	require.Equal(t, payload.Payload, d.whole())
}

func TestAttachmentCannotClaimUnboundedRoom(t *testing.T) {
	for followers, room := range map[uint32]int{maxNamedTxs - 1: maxNamedTxs, maxNamedTxs: 0, math.MaxUint32: 0} {
		d := newDraft(marshalled(t, &nodepb.Attachment{Runs: []*mempoolpb.Run{{Followers: followers}}}), 100)
		require.Len(t, d.missing, room)
	}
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
		f.Add(attachment, marshalled(f, wire.Excerpt(payload, []uint32{1})))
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
