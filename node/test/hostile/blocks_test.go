package hostile

import (
	"bytes"
	"slices"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// largeMutations take too long to judge for a short time-out.
var largeMutations = []mutation{
	{name: "a full block", run: accepted(func(d *draft) { d.fill(d.room()) })},
	{name: "an attachment full of runs", run: accepted(func(d *draft) { d.padAttachment(limits.MaxAttachmentBytes) })},
	{name: "the longest extension", only: home.Compatible, run: extendLongest},
	{name: "the most transactions", costly: true, run: accepted(func(d *draft) { d.addEmptyTxs(limits.MaxTxs - 1) })},
	{name: "a transaction too many", costly: true, run: refused(func(d *draft) { d.addEmptyTxs(limits.MaxTxs) })},
}

var blockMutations = []mutation{
	{name: "a block above max_bytes", run: refused(func(d *draft) { d.fill(d.maxBlockBytes + 1) })},
	{name: "a block near max_bytes", run: survived(func(d *draft) { d.fill(d.room() + 1 + d.rand.IntN(d.maxBlockBytes-d.room())) })},
	{name: "repeated transactions", run: accepted(func(d *draft) { d.txs = slices.Repeat(d.txs, 2+d.rand.IntN(2000)) })},
	{name: "an invalid transaction", run: survived(func(d *draft) { d.txs = append(d.txs, []byte(invalidPrefix)) })},

	{name: "an attachment too long", run: refused(func(d *draft) { d.padAttachment(limits.MaxAttachmentBytes + 2) })},
	{name: "an attachment that names too much", run: accepted(func(d *draft) {
		d.attachment = encode(&nodepb.Attachment{Runs: []*mempoolpb.Run{{First: d.rand.Uint64(), Followers: 1<<(18+d.rand.IntN(15)) - 1}}})
	})},
	{name: "a withheld payload", run: survived(func(d *draft) { d.serve = func(*pb.Payload) *pb.Payload { return nil } })},
	{name: "another payload", run: survived(func(d *draft) {
		d.serve = func(p *pb.Payload) *pb.Payload { return &pb.Payload{Txs: slices.Repeat(p.Txs, 2), Frame: p.Frame} }
	})},

	{name: "a padded header", run: refused(func(d *draft) { d.header.PassedOver = emptyEntries(limits.MaxSeats) })},
	{name: "a false result", run: refused(func(d *draft) {
		d.header.Execution = &pb.Execution{Height: max(1, d.header.Execution.GetHeight()), BlockHash: d.randomHash(), AppHash: d.randomHash()}
	})},
	{name: "a frame in pipelined mode", only: home.Pipelined, run: refused(func(d *draft) { d.frame = &cmtproto.Block{} })},
	{name: "a frame with an unknown field", only: home.Compatible, run: refused(func(d *draft) {
		d.editPayload = func(p *pb.Payload) { p.Frame = append(p.Frame, 15<<3, 1) }
	})},
	{name: "a frame full of signatures", only: home.Compatible, run: refused(func(d *draft) {
		d.frame.LastCommit.Signatures = make([]cmtproto.CommitSig, types.MaxVotesCount+d.rand.IntN(2))
	})},
	{name: "a block dated ten years ahead", only: home.Compatible, run: refused(func(d *draft) {
		d.frame.Header.Time = d.frame.Header.Time.AddDate(10, 0, 0)
	})},

	{name: "a block for all but one", run: func(e *episode) {
		e.until(func() bool { return e.try(func(*draft) {}, allBut(e.victim())...) })
	}},
	{name: "a block for one", run: func(e *episode) { e.try(func(*draft) {}, e.victim()) }},
	{name: "a withheld block", run: func(e *episode) { e.takeProposal().settle(nil) }},
	{name: "a repeated block", run: accepted(func(d *draft) {
		for range 2 + d.rand.IntN(20) {
			d.propose(d.some()...)
		}
	})},
	{name: "two blocks", run: proposeTwice},
	// The seat and two honest validators make it final, and the third must not sign it.
	{name: "a block that one validator rejects", only: home.Compatible, run: accepted(func(d *draft) { d.txs = append(d.txs, veto(d.victim())) })},
}

// room returns the bytes of transactions that a leader is given.
func (d *draft) room() int {
	evidence := int64(len(d.charges) * (limits.MaxEvidenceBytes + limits.ChargeOverhead))
	const signatureBytes = 111
	const overhead = types.MaxOverheadForBlock + types.MaxHeaderBytes + types.MaxCommitOverheadBytes + signatureBytes*(faulty+1)
	return d.maxBlockBytes - int(overhead+evidence)
}

// fill adds transactions until all together take exactly so many bytes of a block.
func (d *draft) fill(size int) {
	left := func() int { return size - (&pb.Payload{Txs: d.txs}).Size() }
	const framing = 4 // a tag, and a length of 2^14 to 2^21-1
	for left() > 1<<20 {
		d.txs = append(d.txs, bytes.Repeat(d.randomHash(), 1<<12+d.rand.IntN(1<<14)))
	}
	d.txs = append(d.txs, make([]byte, left()-framing))
	require.Zero(d.t, left())
}

func (d *draft) addEmptyTxs(count int) { d.txs = append(d.txs, make([][]byte, count)...) }

// padAttachment fills it with empty runs, which take two bytes each.
func (d *draft) padAttachment(size int) {
	d.attachment = bytes.Repeat(encode(&nodepb.Attachment{Runs: []*mempoolpb.Run{{}}}), size/2)
}

func emptyEntries(count int) []*pb.PassedOver { return slices.Repeat([]*pb.PassedOver{{}}, count) }

// proposeTwice splits the honest validators, and shows one of them both blocks.
func proposeTwice(e *episode) {
	e.charged(func() int64 {
		d, some := e.takeProposal(), e.some()
		first := d.propose(some...)
		d.txs = append(d.txs, e.newMarker())
		d.propose(append(allBut(some...), some[0])...)
		d.settle(first)
		return d.height - 1
	})
}
