package hostile

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

// These know nothing of the messages. The seat signs a header or a payload after it is scrambled.
var scrambleMutations = []mutation{
	{name: "scrambled messages", run: func(e *episode) {
		for range 6 {
			e.await("the seat's links", e.connected)
			e.intercept(1, anyMessage, func(m message) { e.send(m.channel, scramble(e.rand, m.body), honest...) })
		}
	}},
	{name: "a scrambled status", run: func(e *episode) {
		var status []byte
		e.await("a status", func() bool { e.locked(func() { status = e.status }); return status != nil })
		for _, i := range honest {
			e.send(network.Consensus, scramble(e.rand, status), i)
		}
	}},
	{name: "a scrambled batch", run: scrambleBatch},
	{name: "a scrambled header", run: survived(func(d *draft) { d.editHeader = func(h *pb.Header) { scrambleInto(d.rand, h) } })},
	{name: "a scrambled frame", only: home.Compatible, run: survived(func(d *draft) {
		d.editPayload = func(p *pb.Payload) { p.Frame = scramble(d.rand, p.Frame) }
	})},
	{name: "a scrambled charge", before: overhearCharge, run: survived(func(d *draft) {
		c := d.pastCharge()
		scrambleInto(d.rand, &c)
		d.charges = []*pb.Charge{&c}
	})},
}

// scrambleBatch sends a batch of the most transactions, and then scrambled copies.
func scrambleBatch(e *episode) {
	tx := e.newMarker()
	txs := bytes.Repeat(protowire.AppendBytes(nil, tx), network.MaxBatchTxs)
	batch := encode(&mempoolpb.Batch{Version: network.BatchVersion, Height: e.judge.now().height(), HandOver: e.rand.IntN(2) == 0, Txs: txs})
	for _, i := range honest {
		e.send(network.Txs, batch, i)
		e.send(network.Txs, scramble(e.rand, batch), i)
	}
}

// scrambleInto changes a message so that it still decodes.
func scrambleInto[T any, P interface {
	*T
	Marshal() ([]byte, error)
	Unmarshal([]byte) error
}](r *rand.Rand, m P) {
	for {
		var changed T
		if P(&changed).Unmarshal(scramble(r, encode(m))) == nil {
			*m = changed
			return
		}
	}
}

// splitFields returns nil for bytes that are no protobuf message.
func splitFields(data []byte) (fields [][]byte) {
	for len(data) > 0 {
		_, _, length := protowire.ConsumeField(data)
		if length < 0 {
			return nil
		}
		fields, data = append(fields, data[:length]), data[length:]
	}
	return fields
}

// scramble drops, repeats, pads or changes one field of an encoded message, at any depth.
func scramble(r *rand.Rand, data []byte) []byte {
	fields := splitFields(data)
	if len(fields) == 0 {
		return scrambleBytes(r, data)
	}
	i := r.IntN(len(fields))
	number, kind, tagLength := protowire.ConsumeTag(fields[i])
	tag, value := protowire.AppendTag(nil, number, kind), fields[i][tagLength:]
	// A lone field is a wrapper, and more is to be found inside it.
	switch choice := r.IntN(8); {
	case choice == 0 && len(fields) > 1:
		fields[i] = nil
	case choice == 1 && len(fields) > 1:
		fields[i] = bytes.Repeat(fields[i], 2+r.IntN(1+(1<<16)/len(fields[i])))
	case kind == protowire.VarintType:
		n, _ := protowire.ConsumeVarint(value)
		extremes := []uint64{0, n - 1, n + 1, math.MaxInt32, math.MaxUint32, math.MaxInt64, math.MaxUint64}
		fields[i] = protowire.AppendVarint(tag, extremes[r.IntN(len(extremes))])
	case kind == protowire.BytesType:
		content, _ := protowire.ConsumeBytes(value)
		fields[i] = protowire.AppendBytes(tag, scramble(r, content))
	default:
		fields[i] = append(tag, scrambleBytes(r, value)...)
	}
	return slices.Concat(fields...)
}

func scrambleBytes(r *rand.Rand, data []byte) []byte {
	data = slices.Clone(data)
	switch choice := r.IntN(3); {
	case choice == 0 || len(data) == 0:
		return append(data, make([]byte, 1<<r.IntN(17))...)
	case choice == 1:
		return data[:r.IntN(len(data))]
	default:
		data[r.IntN(len(data))] ^= 1 << r.IntN(8)
		return data
	}
}
