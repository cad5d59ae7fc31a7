package untrusted

import (
	"bytes"
	"flag"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"testing"

	cmtp2p "github.com/cometbft/cometbft/proto/tendermint/p2p"
	cmtsync "github.com/cometbft/cometbft/proto/tendermint/statesync"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	gogotypes "github.com/cosmos/gogoproto/types"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

var seeds = flag.Uint64("seeds", 20, "random messages of each type")

// Between them, these have every kind of field that can be weighed.
var examples = []Message{
	&nodepb.Packet{}, &nodepb.Attachment{}, &nodepb.Status{}, &pb.Payload{}, &pb.Chain{}, &pb.EpochRecord{},
	&cmtproto.Block{}, &cmtproto.ExtendedCommit{}, &cmtproto.ConsensusParams{}, &cmtp2p.Message{}, &cmtsync.Message{}, &gogotypes.Any{},
}

var roomy = Limits{Messages: math.MaxInt, Fields: math.MaxInt}

func empty(like Message) Message {
	return reflect.New(reflect.TypeOf(like).Elem()).Interface().(Message)
}

func wrap(number protowire.Number, content ...byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), content)
}

func TestRefusals(t *testing.T) {
	for want, c := range map[string]struct {
		limits Limits
		as     Message
		data   []byte
	}{
		"3 bytes, above the limit of 2": {Limits{Bytes: 2, Messages: 9, Fields: 9}, &pb.Payload{}, wrap(1, 0)},
		"more than 2 messages":          {Limits{Messages: 2, Fields: 9}, &pb.Payload{}, wrap(3, wrap(1)...)},
		"fields: more than 2":           {Limits{Messages: 9, Fields: 2}, &pb.Payload{}, bytes.Repeat(wrap(1), 3)},
		"fields: more than 3":           {Limits{Messages: 9, Fields: 3}, &pb.ProofPowers{}, wrap(2, 1, 2, 3)},
		"would decode to":               {roomy, &cmtproto.ExtendedCommit{}, bytes.Repeat(wrap(4), 100)},
		"field 1 comes twice":           {roomy, &pb.Block{}, bytes.Repeat(wrap(1), 2)},
		"field 2 comes twice":           {roomy, &pb.Message{}, append(wrap(1), wrap(2)...)},
		"comes twice":                   {roomy, &pb.ProofPowers{}, bytes.Repeat(wrap(2, 1), 2)},
		"ends inside an entry":          {roomy, &pb.ProofPowers{}, append(wrap(2, 0x80), wrap(1)...)},
		"list ends inside":              {roomy, &nodepb.Status{}, wrap(6, 1, 2, 3)},
		"a group":                       {roomy, &pb.Payload{}, protowire.AppendTag(nil, 9, protowire.StartGroupType)},
		"unexpected EOF":                {roomy, &pb.Payload{}, wrap(1, 1, 2, 3)[:4]},
		// The generated code would cut this number to 32 bits, and read a list that was not weighed.
		"invalid field number": {roomy, &pb.Payload{}, append(protowire.AppendVarint(nil, (1<<32+3)<<3|2), 0)},
	} {
		into := empty(c.as)
		require.ErrorContains(t, c.limits.Decode(c.data, into), want)
		require.ErrorContains(t, c.limits.Check(c.data, c.as), want)
		require.Equal(t, c.as, into, "nothing is decoded")
	}
}

func TestAMessagePassesAtItsOwnWeight(t *testing.T) {
	data := append(wrap(1, 7), bytes.Repeat(wrap(3), 1000)...)
	w, err := Weigh(data, &pb.Payload{})
	require.NoError(t, err)
	require.Equal(t, Weight{Bytes: 2003, Messages: 1001, Fields: 1001, Excess: w.Excess}, w)
	require.NoError(t, Limits(w).Decode(data, &pb.Payload{}))
	for _, less := range []Weight{{Bytes: -1}, {Messages: -1}, {Fields: -1}, {Excess: -grace - 1}} {
		require.Error(t, Limits(w.Plus(less)).Decode(data, &pb.Payload{}))
		require.False(t, w.Within(w.Plus(less)))
	}
}

type nested struct {
	Inner *nested `protobuf:"bytes,1,opt,name=inner"`
}

func (*nested) Unmarshal([]byte) error { return nil }

func TestDepthIsBounded(t *testing.T) {
	var data []byte
	for range maxDepth {
		data = wrap(1, data...)
	}
	require.NoError(t, roomy.Check(data, &nested{}))
	require.ErrorContains(t, roomy.Check(wrap(1, data...), &nested{}), "nested more than")
}

func TestAMapCannotBeWeighed(t *testing.T) {
	require.Panics(t, func() { _ = roomy.Check(nil, &gogotypes.Struct{}) })
}

// random makes a well-formed message with about room fields. It favours long lists of short entries.
func random(r *rand.Rand, s *shape, t reflect.Type, room int) (data []byte) {
	var used uint64
	for _, number := range r.Perm(len(s.fields)) {
		f := s.fields[number]
		if f == nil || room == 0 || used&(1<<f.index) != 0 || r.IntN(3) == 0 {
			continue
		}
		used |= 1 << f.index
		member := t.Field(f.index)
		if f.wrapper != nil {
			member = f.wrapper.Field(0)
		}
		count, tag := 1, protowire.Number(number)
		if f.entry > 0 {
			count += r.IntN(room) >> r.IntN(8)
		}
		var one []byte
		switch kind := member.Tag.Get("protobuf"); {
		case f.packed:
			one, count = wrap(tag, make([]byte, count*max(1, f.width))...), 1
		case f.converted:
			one = wrap(tag)
		case f.inner != nil:
			inner := member.Type
			for inner.Kind() != reflect.Struct {
				inner = inner.Elem()
			}
			one = wrap(tag, random(r, f.inner, inner, room/count)...)
		case kind[0] == 'b':
			one = wrap(tag, make([]byte, r.IntN(1+40*room/count)>>r.IntN(16))...)
		case kind[0] == 'v':
			one = protowire.AppendVarint(protowire.AppendTag(nil, tag, protowire.VarintType), r.Uint64()>>r.IntN(64))
		default:
			one = protowire.AppendFixed64(protowire.AppendTag(nil, 99, protowire.Fixed64Type), 1) // an unknown field
		}
		data = append(data, bytes.Repeat(one, count)...)
	}
	return data
}

func randomLike(example Message, seed uint64, room int) []byte {
	return random(rand.New(rand.NewPCG(seed, 0)), shapeOf(example), reflect.TypeOf(example).Elem(), room)
}

// allocates reports whether a call stays within a bound. Other goroutines count too, so it has three tries.
func allocates(bound int, call func()) (took int, within bool) {
	for range 3 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		call()
		runtime.ReadMemStats(&after)
		if took = int(after.TotalAlloc - before.TotalAlloc); took <= bound {
			return took, true
		}
	}
	return took, false
}

// checkDecode decodes at the data's own weight. The result must be the generated code's, and cost what is promised.
func checkDecode(t *testing.T, example Message, data []byte) (err error) {
	w, err := Weigh(data, example)
	if err != nil {
		require.Error(t, roomy.Decode(data, empty(example)))
		return err
	}
	var got Message
	took, within := allocates(Limits(w).MaxAllocation(len(data)), func() {
		got = empty(example)
		err = Limits(w).Decode(data, got)
	})
	require.True(t, within, "a %T of weight %+v allocated %d", example, w, took)
	want := empty(example)
	require.Equal(t, want.Unmarshal(data) == nil, err == nil, "%T: %v", example, err)
	require.True(t, err != nil || reflect.DeepEqual(want, got), "%T differs", example)
	return err
}

func TestRandomMessagesDecodeAlikeWithinTheBound(t *testing.T) {
	for _, example := range examples {
		for seed := range *seeds {
			require.NoError(t, checkDecode(t, example, randomLike(example, seed, 4000)), "%T, seed %d", example, seed)
		}
	}
}

// The allocator rounds each list up, and most when it is just over a size class or a page.
func TestManyListsStayWithinTheBound(t *testing.T) {
	for _, txs := range []int{1, 3, 11, 33, 57, 86, 145, 171, 289, 598, 1366} {
		entry := wrap(1, wrap(3, bytes.Repeat(wrap(1), txs)...)...)
		require.NoError(t, checkDecode(t, &pb.Chain{}, bytes.Repeat(entry, 10_000/txs)))
	}
}

func FuzzDecode(f *testing.F) {
	for i, example := range examples {
		f.Add(uint8(i), randomLike(example, 1, 4))
		f.Add(uint8(i), randomLike(example, 2, 300))
	}
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		_ = checkDecode(t, examples[int(kind)%len(examples)], data)
	})
}
