package hostile

import (
	"crypto/sha256"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// draft is a valid proposal of the faulty node, open for changes. Its only transaction is a marker.
type draft struct {
	*episode
	epoch  *consensus.Epoch
	round  uint32
	header pb.Header
	body   *pb.Body
	marker []byte
	txs    [][]byte
	// frame is the CometBFT block in compatible mode. Its data hash follows txs.
	frame   *cmtproto.Block
	charges []*pb.Charge
	// Without an attachment, voters ask for the payload.
	attachment []byte

	// editPayload and editHeader come last, before the hash of each is taken.
	editPayload func(*pb.Payload)
	editHeader  func(*pb.Header)
	// serve makes the answer to those who ask for the payload, or nil for none.
	serve func(*pb.Payload) *pb.Payload
	// original names the block that the faulty node proposed, and height is its ABCI height.
	original string
	height   int64
}

// takeProposal waits until the seat leads with a new payload, and holds that proposal back.
func (e *episode) takeProposal() (d *draft) {
	e.intercept(1, func(m message) bool {
		h := m.proposal().GetBlock().GetHeader()
		return len(h.GetPayloadHash()) > 0 && h.Round == m.proposal().Round && h.ParentCertificate != nil &&
			(len(m.proposal().Attachment) > 0 || !e.compatible())
	}, func(m message) { d = e.newDraft(m.proposal()) })
	return d
}

func (e *episode) newDraft(p *pb.Proposal) *draft {
	h := p.Block.Header
	d := &draft{
		episode: e, epoch: e.awaitEpoch(h.Epoch), round: p.Round, header: *h, body: p.Block.Body, marker: e.newMarker(),
		original: blockKey(p.Round, consensus.HashHeader(h)), height: h.PayloadHeight,
	}
	var attachment nodepb.Attachment
	require.NoError(e.t, attachment.Unmarshal(p.Attachment))
	d.txs, d.charges = [][]byte{d.marker}, attachment.Charges
	if e.compatible() {
		d.frame = &cmtproto.Block{}
		require.NoError(e.t, d.frame.Unmarshal(attachment.Frame))
	}
	return d
}

func (d *draft) payload() *pb.Payload {
	payload := &pb.Payload{Txs: d.txs, Charges: d.charges}
	if d.frame != nil {
		d.frame.Header.DataHash = types.ToTxs(d.txs).Hash()
		payload.Frame = encode(d.frame)
	}
	if d.editPayload != nil {
		d.editPayload(payload)
	}
	return payload
}

// signed returns the proposal as it now stands, and stands ready to serve its payload.
func (d *draft) signed() *pb.Proposal {
	payload, header := d.payload(), d.header
	hash := sha256.Sum256(encode(payload))
	if header.PayloadHash = hash[:]; d.editHeader != nil {
		d.editHeader(&header)
	}
	if d.serve != nil {
		payload = d.serve(payload)
	}
	d.locked(func() { d.answers[string(hash[:])] = payload })
	return &pb.Proposal{
		Round: d.round, Block: &pb.Block{Header: &header, Body: d.body}, Attachment: d.attachment,
		Signature: d.sign(d.epoch.ProposalBytes(header.Height, d.round, consensus.HashHeader(&header))),
	}
}

// propose sends the draft. To all it goes as a broadcast, which honest nodes may relay.
func (d *draft) propose(to ...int) *pb.Proposal {
	p := d.signed()
	msg := &pb.Message{Sum: &pb.Message_Proposal{Proposal: p}}
	if len(to) == len(honest) {
		d.front.Load().Broadcast(network.Consensus, wrap(msg))
	} else {
		d.tell(msg, to...)
	}
	return p
}

// settle waits out the draft's height, and reports whether the draft was executed. Meanwhile the
// faulty node's vote for its own block goes to p instead, if p is not nil.
func (d *draft) settle(p *pb.Proposal) bool {
	d.await("the height of a forged block", func() bool {
		var m message
		d.locked(func() {
			m = d.ownVotes[d.original]
			delete(d.ownVotes, d.original)
		})
		if v := m.vote(); v != nil && p != nil {
			d.tell(d.voteFor(d.epoch, *v, consensus.HashHeader(p.Block.Header)), m.to)
		}
		return d.judge.now().height() >= d.height
	})
	d.locked(func() { clear(d.answers) })
	return d.judge.heightOf(d.marker) > 0
}

// voteFor turns a vote to another block. The seat has no share to go with it.
func (e *episode) voteFor(epoch *consensus.Epoch, v pb.Vote, hash []byte) *pb.Message {
	v.BlockHash, v.Share, v.Signature = hash, nil, e.sign(epoch.VoteBytes(v.Height, v.Round, hash))
	return &pb.Message{Sum: &pb.Message_Vote{Vote: &v}}
}

// try proposes one changed block, and reports whether it was executed.
func (e *episode) try(change func(*draft), to ...int) bool {
	d := e.takeProposal()
	change(d)
	return d.settle(d.propose(to...))
}

// accepted makes a mutation of a change that leaves a block valid. The block must get onto the chain.
func accepted(change func(*draft)) func(*episode) {
	return func(e *episode) { e.until(func() bool { return e.try(change, honest...) }) }
}

// survived makes a mutation of a change that honest nodes may take or leave.
func survived(change func(*draft)) func(*episode) {
	return func(e *episode) { e.try(change, honest...) }
}

// refused makes a mutation of a change that spoils a block. An honest node must object to it, and none execute it.
func refused(change func(*draft)) func(*episode) {
	return func(e *episode) {
		e.until(func() bool {
			before := e.judge.now()
			if e.try(change, honest...) {
				e.judge.locked(func() { e.judge.find(errInvalid, "it had %s", e.name) })
			}
			after := e.judge.now()
			return after.drops+after.refusals > before.drops+before.refusals
		})
	}
}
