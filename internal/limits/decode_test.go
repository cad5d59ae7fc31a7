package limits

import (
	"bytes"
	"reflect"
	"runtime"
	"testing"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/linsbft/linsbft/internal/untrusted"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

func marshal(t testing.TB, m message) []byte {
	encoded, err := m.Marshal()
	require.NoError(t, err)
	return encoded
}

// padded returns 2 MiB of empty entries in the list that a path of field numbers leads to.
func padded(path ...protowire.Number) (data []byte) {
	for i := len(path) - 1; i >= 0; i-- {
		data = protowire.AppendBytes(protowire.AppendTag(nil, path[i], protowire.BytesType), data)
		if i == len(path)-1 {
			data = bytes.Repeat(data, 2<<20/len(data))
		}
	}
	return data
}

// allocated returns the least that a call allocates in three tries, since other goroutines count too.
func allocated(call func()) int {
	least := ^uint64(0)
	for range 3 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		call()
		runtime.ReadMemStats(&after)
		least = min(least, after.TotalAlloc-before.TotalAlloc)
	}
	return int(least)
}

func refusal[T any](decode func([]byte) (T, error), data []byte) func() error {
	return func() error {
		_, err := decode(data)
		return err
	}
}

func decodeChain(data []byte) (*pb.Chain, error) {
	into := new(pb.Chain)
	return into, Decode(data, into)
}

func TestPaddingIsRefusedBeforeItIsAllocated(t *testing.T) {
	for name, decode := range map[string]func() error{
		"a commit's signatures":      refusal(DecodeCommit, padded(4)),
		"a block's last commit":      refusal(DecodeBlock, padded(4, 4)),
		"a block's evidence":         refusal(DecodeBlock, padded(3, 1)),
		"a light block's validators": refusal(DecodeBlock, padded(3, 1, 2, 1, 2, 1)),
		"a precommit":                refusal(DecodePrecommit, padded(9)[:1<<20]),
		"a payload's charges":        refusal(DecodePayload, padded(3)),
		"a charge's header":          refusal(DecodePayload, padded(3, 1, 10, 16)),
		"an attachment's charges":    refusal(DecodeAttachment, padded(4)[:1<<20]),
		"a packet's chain":           refusal(DecodePacket, padded(1, 7, 1)),
		"a packet's blocks":          refusal(DecodePacket, padded(10, 1)),
		"a proposal's power changes": refusal(DecodePacket, padded(1, 1, 2, 1, 18)),
		"a proof's signatures":       refusal(DecodeProof, padded(3, 6)),
		"a proof's powers":           refusal(DecodeProof, marshal(t, &pb.FinalityProof{Powers: &pb.ProofPowers{Current: make([]int64, 2<<20)}})),
		"a record's committee":       refusal(DecodeRecord, padded(1, 1, 16)),
		"any other message":          refusal(decodeChain, padded(1)),
	} {
		var err error
		require.Less(t, allocated(func() { err = decode() }), 4<<10, name)
		require.Error(t, err, name)
		require.Regexp(t, "more than|would decode to", err.Error(), name)
	}
}

func TestTheLightestTransactionsCostTwelveTimesTheirBytes(t *testing.T) {
	data := padded(1)
	took := allocated(func() {
		p, err := DecodePayload(data)
		require.NoError(t, err)
		require.Len(t, p.Txs, 1<<20)
	})
	require.Less(t, took, 12*len(data)+16<<10)
}

// fuzz checks that whatever a decoder passes is what the generated code makes of it, at no more than the stated cost.
func fuzz[T any, P interface {
	*T
	message
}](f *testing.F, decode func([]byte) (P, error), most weight, seeds ...P) {
	for _, seed := range seeds {
		f.Add(marshal(f, seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := decode(data)
		if err != nil {
			return
		}
		want := P(new(T))
		require.NoError(t, want.Unmarshal(data))
		require.True(t, reflect.DeepEqual(want, got))
		// Counting stops the world, and only a long input can come near the bound.
		if len(data) > 1<<10 {
			require.LessOrEqual(t, allocated(func() { _, _ = decode(data) }), untrusted.Limits(most).MaxAllocation(len(data)))
		}
	})
}

func FuzzDecodePacket(f *testing.F) {
	m := modest()
	fuzz(f, DecodePacket, packet, chainPacket([]*pb.ChainEntry{{Block: m.block(), Certificate: m.certificate(), Payload: m.payload()}}),
		proposalPacket(m.block(), []byte{1}), &nodepb.Packet{Sum: &nodepb.Packet_Status{Status: &nodepb.Status{Genesis: []uint64{1}}}})
}

func FuzzDecodeAttachment(f *testing.F) {
	fuzz(f, DecodeAttachment, attachment, &nodepb.Attachment{
		Runs: []*mempoolpb.Run{{First: 1}}, Inline: []*nodepb.IndexedTx{{Index: 1}}, Charges: modest().payload().Charges,
	})
}

func FuzzDecodePayload(f *testing.F) { fuzz(f, DecodePayload, payload, modest().payload()) }
func FuzzDecodeBlock(f *testing.F)   { fuzz(f, DecodeBlock, cometBlock, modest().frame()) }
func FuzzDecodeCommit(f *testing.F)  { fuzz(f, DecodeCommit, commit, modest().commit().ToProto()) }
func FuzzDecodeProof(f *testing.F)   { fuzz(f, DecodeProof, proof, modest().proof()) }
func FuzzDecodeOther(f *testing.F) {
	fuzz(f, decodeChain, plain, &pb.Chain{Entries: []*pb.ChainEntry{{Block: modest().block()}}})
}

func FuzzDecodePrecommit(f *testing.F) {
	fuzz(f, DecodePrecommit, precommit, &cmtproto.Vote{Height: 1, Extension: []byte{1}})
}

func FuzzDecodeRecord(f *testing.F) {
	fuzz(f, DecodeRecord, record, &pb.EpochRecord{Opening: modest().proof(), Key: modest().proof()})
}
