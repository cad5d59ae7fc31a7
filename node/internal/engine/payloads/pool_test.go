package payloads

import (
	"context"
	"crypto/sha256"
	"slices"
	"testing"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/tasks"
	"github.com/linsbft/linsbft/node/internal/engine/wire"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// silentPeer takes requests and answers none.
type silentPeer struct{}

func (silentPeer) Pick(func(peers.Peer) bool) p2p.ID { return "peer" }
func (silentPeer) Ask(p2p.ID, *nodepb.Packet) bool   { return true }

// halfFrames abridges a frame whose halves are alike.
type halfFrames struct{}

func (halfFrames) AbridgeFrame(frame []byte) ([]byte, error) { return frame[:len(frame)/2], nil }

func (halfFrames) RestoreFrame(_ context.Context, _ int64, frame []byte) ([]byte, error) {
	return slices.Repeat(frame, 2), nil
}

func TestAnAbridgedFrameIsRestoredOrFetched(t *testing.T) {
	for frame, restored := range map[string]bool{"abab": true, "abcd": false} {
		pool := newPool(t)
		payload, err := chain.NewPayload(&pb.Payload{Frame: []byte(frame)}, nil)
		require.NoError(t, err)
		attachment, err := pool.Attach(payload)
		require.NoError(t, err)
		require.NotContains(t, string(attachment), frame)
		h := &pb.Header{Height: 1, PayloadHeight: 1, PayloadHash: payload.Hash}
		slot := pool.Want(h, attachment, "peer")
		if !restored {
			pool.Deliver("peer", KeyOf(h), payload.Encoded)
		}
		got, _ := pool.Await(t.Context(), slot)
		require.Equal(t, payload.Encoded, got.Encoded)
	}
}

// newPool returns a pool whose application stays at height 0.
func newPool(t *testing.T) *Pool {
	group, progress := tasks.NewGroup(), &chain.Progress{}
	t.Cleanup(func() {
		group.Stop(nil)
		group.Wait()
	})
	return NewPool(Config{
		Progress: func() *chain.Progress { return progress }, Txs: heldTxs{}, Frames: halfFrames{},
		Peers: silentPeer{}, Sender: silentPeer{}, Tasks: group, Timeout: time.Second,
	})
}

func blockOf(t *testing.T, height int64, txs ...[]byte) (*pb.Header, *chain.Payload) {
	payload, err := chain.NewPayload(&pb.Payload{Txs: txs}, nil)
	require.NoError(t, err)
	return &pb.Header{Height: uint64(height), PayloadHeight: height, PayloadHash: payload.Hash}, payload
}

func TestWaitingPayloadsAreBoundedByTheMemoryTheyTake(t *testing.T) {
	pool := newPool(t)
	// These have 2 bytes each on the wire.
	h, payload := blockOf(t, 1, make([][]byte, 1<<18)...)
	commit := make([]byte, limits.MaxCommitBytes/2)
	for height := range int64(100) {
		pool.Put(height+1, uint64(height+1), payload, commit)
	}
	require.Len(t, pool.slots, 1+maxPayloadBytes/(60<<18))
	require.Equal(t, limits.MaxCommitBytes, pool.commitBytes)
	h.PayloadHeight = 101
	require.Nil(t, pool.Want(h, nil, ""))
	next, _ := blockOf(t, AlwaysAhead, []byte("needed"))
	require.NotNil(t, pool.Want(next, nil, ""), "consensus goes on")

	pool.Prune(200, 200)
	require.Empty(t, pool.slots)
	require.Zero(t, pool.bytes+pool.commitBytes+pool.searches)
}

func TestSearchesFarAheadAreFewAndKeepNothingWithoutRoom(t *testing.T) {
	pool := newPool(t)
	var slots []*Slot
	for height := range int64(100) {
		h, _ := blockOf(t, AlwaysAhead+1+height, []byte("tx"))
		if s := pool.Want(h, nil, ""); s != nil {
			slots = append(slots, s)
		}
	}
	require.Len(t, slots, maxSearchesAhead)
	_, filling := blockOf(t, 1, make([][]byte, 1<<18)...)
	for height := int64(200); pool.hasRoom(height); height++ {
		pool.Put(height, uint64(height), filling, nil)
	}
	_, payload := blockOf(t, 1, []byte("tx"))
	pool.Deliver("peer", slots[0].Key, payload.Encoded)
	found, _ := pool.Await(t.Context(), slots[0])
	require.Nil(t, found)
}

func TestARejectedPayloadGoesUnlessAVoteOrAFinalBlockNeedsIt(t *testing.T) {
	for name, test := range map[string]struct {
		before func(*Pool, *pb.Header, *chain.Payload)
		stays  bool
	}{
		"only rejected": {func(*Pool, *pb.Header, *chain.Payload) {}, false},
		"voted for":     {(*Pool).Keep, true},
		"final":         {func(p *Pool, h *pb.Header, _ *chain.Payload) { p.WantFinal(h) }, true},
	} {
		pool := newPool(t)
		h, payload := blockOf(t, 1, []byte("tx"))
		slot := pool.Want(h, nil, "peer")
		pool.Deliver("peer", KeyOf(h), payload.Encoded)
		found, _ := pool.Await(t.Context(), slot)
		require.Equal(t, payload.Encoded, found.Encoded)
		test.before(pool, h, found)
		pool.Reject(h)
		require.Equal(t, test.stays, pool.Get(KeyOf(h)) != nil, name)
		require.Equal(t, test.stays, pool.bytes > 0, name)
	}
}

func TestASearchTakesTheGapsOrTheWholeAndNothingElse(t *testing.T) {
	txs := []types.Tx{[]byte("a"), []byte("b"), []byte("c")}
	content, attachment := attached(t, true, txs...)
	whole, err := chain.NewPayload(content, nil)
	require.NoError(t, err)
	read := func(hash, answer []byte) *chain.Payload {
		s := &search{draft: newDraft(attachment, 100), key: Key{Hash: string(hash)}}
		require.False(t, s.lookUp(heldTxs(txs[:1])))
		return s.read(answer)
	}
	require.Equal(t, whole.Hash, read(whole.Hash, whole.Encoded).Hash)
	require.Equal(t, whole.Hash, read(whole.Hash, marshalled(t, wire.Excerpt(content, []uint32{1, 2}))).Hash)
	require.Nil(t, read(whole.Hash, marshalled(t, wire.Excerpt(content, []uint32{0, 2}))))

	// A leader may name bytes that decode, but that no node would encode so and serve.
	padded := append([]byte{2<<3 | byte(protowire.BytesType), 0}, whole.Encoded...)
	hash := sha256.Sum256(padded)
	require.Nil(t, read(hash[:], padded))
}
