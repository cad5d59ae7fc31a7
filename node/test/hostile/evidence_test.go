package hostile

import (
	"bytes"
	"math"
	"slices"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

var evidenceMutations = []mutation{
	{name: "the longest evidence", run: chargedFor(func(s scene) *pb.Evidence { return s.padded(withBytes, isEvidence, 0) })},
	{name: "evidence with the most entries", run: chargedFor(func(s scene) *pb.Evidence { return s.padded(withEntries, isEvidence, 0) })},
	{name: "evidence a byte too long", run: hiding(func(s scene) *pb.Evidence { return s.padded(withBytes, isEvidence, 1) })},
	{name: "evidence an entry too heavy", run: hiding(func(s scene) *pb.Evidence { return s.padded(withEntries, isEvidence, 1) })},
	{name: "the heaviest evidence that decodes", run: hiding(func(s scene) *pb.Evidence { return s.padded(withEntries, decodes, 0) })},
	{name: "evidence of 524 KB", inEachMode: true, run: hiding(func(s scene) *pb.Evidence { return s.selfAccusation(withEntries(1<<18 - 4)) })},
	{name: "many faults at once", inEachMode: true, run: confessMany},
	{name: "a padded proposal with a bad certificate", run: refused(func(d *draft) {
		c := *d.header.ParentCertificate
		c.ThresholdSignature, c.Listed = nil, nil
		d.header.ParentCertificate, d.header.PassedOver = &c, emptyEntries(1<<d.rand.IntN(13))
	})},

	{name: "its own signatures under an honest seat", run: func(e *episode) {
		e.dropped(func() { e.accuse(e.scene().framing(e.victim()), e.some()...) })
	}},
	{name: "an honest proposal as evidence", run: accuseHonestLeader},
	{name: "a forged charge", run: refused(func(d *draft) {
		c, victim := d.pastCharge(), d.victim()
		c.Validator, c.Power = d.judge.validators[victim], d.genesis.Doc.Validators[victim].Power
		if d.rand.IntN(2) == 0 {
			c.Evidence = d.scene().framing(victim)
		}
		d.charges = []*pb.Charge{&c}
	}), before: overhearCharge},
	{name: "a repeated charge", run: refused(func(d *draft) {
		c := d.pastCharge()
		d.charges = slices.Repeat([]*pb.Charge{&c}, 1+d.rand.IntN(2)*limits.MaxCharges)
	}), before: overhearCharge},
	{name: "forged CometBFT evidence", only: home.Compatible, run: refused(forgeCometEvidence)},
}

// scene is a recent final block, at which the seat can make up faults of its own.
type scene struct {
	*episode
	epoch      *consensus.Epoch
	height     uint64
	abciHeight int64
}

func (e *episode) scene() scene {
	latest := e.latest()
	return scene{e, e.awaitEpoch(latest.Epoch), latest.ConsensusHeight, latest.Height}
}

func (s scene) evidence(kind pb.FaultKind) *pb.Evidence {
	return &pb.Evidence{
		Kind: kind, Epoch: s.epoch.Number(), Height: s.height, Seat: uint32(s.epoch.Seat(s.judge.validators[faulty])),
		Round: 1<<28 + s.rand.Uint32N(1<<28), // always five bytes
	}
}

func (s scene) doubleVote() *pb.Evidence {
	ev := s.evidence(pb.FaultKind_FAULT_KIND_DOUBLE_VOTE)
	if ev.FirstHash, ev.SecondHash = s.randomHash(), s.randomHash(); bytes.Compare(ev.FirstHash, ev.SecondHash) > 0 {
		ev.FirstHash, ev.SecondHash = ev.SecondHash, ev.FirstHash
	}
	ev.FirstSignature = s.sign(s.epoch.VoteBytes(ev.Height, ev.Round, ev.FirstHash))
	ev.SecondSignature = s.sign(s.epoch.VoteBytes(ev.Height, ev.Round, ev.SecondHash))
	return ev
}

func (s scene) framing(victim int) *pb.Evidence {
	ev := s.doubleVote()
	ev.Seat = uint32(s.epoch.Seat(s.judge.validators[victim]))
	return ev
}

// selfAccusation proves that the seat proposed a header, of its own choice, with an empty certificate.
func (s scene) selfAccusation(h *pb.Header) *pb.Evidence {
	ev := s.evidence(pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE)
	h.Height, h.ParentCertificate = s.height, &pb.Certificate{}
	ev.Header, ev.FirstHash = h, consensus.HashHeader(h)
	ev.FirstSignature = s.sign(s.epoch.ProposalBytes(ev.Height, ev.Round, ev.FirstHash))
	return ev
}

func withBytes(count int) *pb.Header   { return &pb.Header{Seed: make([]byte, count)} }
func withEntries(count int) *pb.Header { return &pb.Header{PassedOver: emptyEntries(count)} }

func isEvidence(ev *pb.Evidence) bool { return limits.CheckEvidence(ev) == nil }

func decodes(ev *pb.Evidence) bool {
	_, err := limits.DecodePacket(evidencePacket(ev))
	return err == nil
}

// padded returns a self-accusation with the most padding that passes, and then extra.
func (s scene) padded(pad func(int) *pb.Header, passes func(*pb.Evidence) bool, extra int) *pb.Evidence {
	trial := s.selfAccusation(pad(0))
	count := most(1<<19, func(n int) bool {
		trial.Header = pad(n)
		trial.Header.Height, trial.Header.ParentCertificate = s.height, &pb.Certificate{}
		return passes(trial)
	})
	return s.selfAccusation(pad(count + extra))
}

func evidencePacket(ev *pb.Evidence) []byte {
	return encode(&nodepb.Packet{Sum: &nodepb.Packet_Evidence{Evidence: ev}})
}

func (e *episode) accuse(ev *pb.Evidence, to ...int) {
	e.send(network.Consensus, evidencePacket(ev), to...)
}

// chargedFor makes a mutation of evidence that honest nodes must take, pass on and put into a block.
func chargedFor(prove func(scene) *pb.Evidence) func(*episode) {
	return func(e *episode) {
		e.charged(func() int64 {
			s := e.scene()
			e.accuse(prove(s), e.some()...)
			return s.abciHeight
		})
	}
}

var getCharged = chargedFor(scene.doubleVote)

// hiding makes a mutation of evidence that no block can hold. It must not keep a real fault from being charged.
func hiding(prove func(scene) *pb.Evidence) func(*episode) {
	return func(e *episode) {
		s := e.scene()
		for range 3 {
			e.accuse(prove(s), honest...)
		}
		e.commit()
		getCharged(e)
	}
}

// confessMany gives each honest validator other faults, of both sorts.
func confessMany(e *episode) {
	e.charged(func() int64 {
		s := e.scene()
		for i := range 2 * limits.MaxCharges {
			e.accuse(s.doubleVote(), i%faulty)
			e.accuse(s.selfAccusation(&pb.Header{}), i%faulty)
		}
		return s.abciHeight
	})
}

func accuseHonestLeader(e *episode) {
	e.dropped(func() {
		var p *pb.Proposal
		e.await("an honest proposal", func() bool { e.locked(func() { p = e.honestProposal }); return p != nil })
		h := p.Block.Header
		ev := &pb.Evidence{
			Kind: pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE, Epoch: h.Epoch, Height: h.Height, Round: p.Round,
			Seat: uint32(e.awaitEpoch(h.Epoch).Seat(h.Proposer)), FirstHash: consensus.HashHeader(h), FirstSignature: p.Signature, Header: h,
		}
		if e.rand.IntN(2) == 0 {
			ev.Kind, ev.Header, ev.SecondHash, ev.SecondSignature = pb.FaultKind_FAULT_KIND_DOUBLE_PROPOSAL, nil, ev.FirstHash, ev.FirstSignature
		}
		e.accuse(ev, honest...)
	})
}

// overhearCharge gets the seat charged until it has seen an honest leader do so.
func overhearCharge(e *episode) {
	e.until(func() (seen bool) {
		getCharged(e)
		e.locked(func() { seen = e.charge != nil })
		return seen
	})
}

// pastCharge returns a charge that an honest leader has proposed.
func (e *episode) pastCharge() (c pb.Charge) {
	e.locked(func() { c = *e.charge })
	return c
}

// forgeCometEvidence accuses an honest validator with signatures of zeros, in an ordinary round or in the last.
func forgeCometEvidence(d *draft) {
	victim := d.victim()
	round := []int32{0, math.MaxInt32}[d.rand.IntN(2)]
	vote := func(b byte) *types.Vote {
		hash := bytes.Repeat([]byte{b}, 32)
		return &types.Vote{
			Type: cmtproto.PrevoteType, Height: 1, Round: round, Timestamp: time.Now().UTC(), ValidatorAddress: d.judge.validators[victim],
			BlockID: types.BlockID{Hash: hash, PartSetHeader: types.PartSetHeader{Total: 1, Hash: hash}}, Signature: make([]byte, 64),
		}
	}
	power := d.genesis.Doc.Validators[victim].Power
	forged := types.EvidenceData{Evidence: types.EvidenceList{&types.DuplicateVoteEvidence{
		VoteA: vote(1), VoteB: vote(2), ValidatorPower: power, TotalVotingPower: (faulty + 1) * power, Timestamp: d.genesis.Doc.GenesisTime,
	}}}
	list, err := forged.ToProto()
	require.NoError(d.t, err)
	d.frame.Evidence, d.frame.Header.EvidenceHash, d.charges = *list, forged.Hash(), nil
}
