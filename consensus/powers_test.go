package consensus

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

var byStake = &pb.Rules{Version: LatestVersion}

func TestManySeatsWithLittleStakeCertifyNothing(t *testing.T) {
	s := stageUnder(t, byStake, []int64{97, 1, 1, 1}, 0)
	b := s.child(nil, 0)
	require.ErrorIs(t, s.epoch.VerifyCertificate(s.listed(b, 0, 1, 2, 3)), errTooLight)
	require.NoError(t, s.epoch.VerifyCertificate(s.listed(b, 0, 0)))
}

func TestTheCollectorListsTheFewestThatSuffice(t *testing.T) {
	s := stageUnder(t, byStake, []int64{1, 1, 30, 1, 67}, 0)
	b := s.child(nil, 0)
	s.start(s.collector(0)).send(s.proposal(b, 0))
	for _, seat := range s.others(s.seat) {
		s.send(voteMessage(s.vote(seat, b, 0)))
	}
	require.Equal(t, s.listed(b, 0, 4), s.m.Status().Certificate)
}

// swung is a chain whose block 5 moves 15% of the stake to seat 3, from height 7 on.
type swung struct {
	*stage
	before, after []int64
	// The blocks of heights 7 and 8.
	both, later *pb.Block
}

func newSwung(t *testing.T) swung {
	t.Helper()
	w := swung{before: []int64{40, 28, 17, 15}, after: []int64{25, 28, 17, 30}}
	w.stage = stageUnder(t, byStake, w.before, keyedFrom-1)
	changing := w.child(w.high, 0, withPayload, func(b *pb.Block) { b.Header.PowerChanges = PowerChanges(w.before, w.after) })
	carrier := w.child(w.certificate(changing, 0), 0)
	w.chain, w.high = append(w.chain, changing, carrier), w.certificate(carrier, 0)
	w.both = w.child(w.high, 0, w.naming(w.before, w.after))
	w.later = w.child(w.listed(w.both, 0, 0, 1, 2), 0, w.naming(w.after, w.after))
	return w
}

func (w swung) naming(earlier, current []int64) func(*pb.Block) {
	a, err := quorum.NewPowers(earlier, 3)
	require.NoError(w.t, err)
	b, err := quorum.NewPowers(current, 3)
	require.NoError(w.t, err)
	return func(block *pb.Block) {
		block.Header.PowersHash = w.epoch.powersHash(scale{Rule: quorum.Rule{Earlier: a, Current: b}})
	}
}

func TestACertificateWherePowersChangeIsAQuorumUnderBoth(t *testing.T) {
	w := newSwung(t)
	b := w.both
	w.start(99).send(w.proposal(b, 0))
	require.ErrorIs(t, w.try(certificateMessage(w.listed(b, 0, 0, 1))), errTooLight, "by the old powers only")
	require.ErrorIs(t, w.try(certificateMessage(w.listed(b, 0, 1, 2, 3))), errTooLight, "by the new powers only")
	require.ErrorIs(t, w.try(certificateMessage(w.certificate(b, 0))), errTooLight, "the key no longer stands for a quorum")
	w.send(certificateMessage(w.listed(b, 0, 0, 1, 2)))
	require.Equal(t, b.Header, w.m.Status().Tip)
}

func TestAProofBringsItsPowers(t *testing.T) {
	w := newSwung(t)
	w.start(99).send(w.proposal(w.both, 0))
	w.send(w.proposal(w.later, 0))
	final := w.take().Final[0]
	require.Equal(t, &pb.ProofPowers{Earlier: w.before, Current: w.after}, final.Proof.Powers)
	require.NoError(t, final.Epoch.VerifyProof(final.Proof))
	for name, change := range map[string]func(*pb.ProofPowers){
		"none":       func(p *pb.ProofPowers) { p.Current, p.Earlier = nil, nil },
		"no earlier": func(p *pb.ProofPowers) { p.Earlier = nil },
		"others":     func(p *pb.ProofPowers) { p.Current = []int64{26, 28, 17, 30} },
		"short":      func(p *pb.ProofPowers) { p.Current = p.Current[:3] },
		"negative":   func(p *pb.ProofPowers) { p.Current = []int64{-1, 30, 30, 30} },
		"overflow":   func(p *pb.ProofPowers) { p.Current = []int64{math.MaxInt64, 30, 30, 30} },
	} {
		proof, powers := *final.Proof, *final.Proof.Powers
		change(&powers)
		proof.Powers = &powers
		require.Error(t, final.Epoch.VerifyProof(&proof), name)
	}

	resumed := Stored{Epoch: final.Epoch.Record(), Final: final.Block.Header, Certified: w.m.Tail(nil)}
	_, err := New(w.m.cfg, resumed, w.now)
	require.ErrorContains(t, err, "holds the powers")
	resumed.Proof = final.Proof
	m, err := New(w.m.cfg, resumed, w.now)
	require.NoError(t, err)
	require.EqualValues(t, 25, m.Status().Quorum.Power(0))
}

func TestASmallMemberCannotMakeUpThePowersOfAProof(t *testing.T) {
	w := newSwung(t)
	madeUp := []int64{1, 1, 1, 1000}
	child := w.child(w.high, 0, w.naming(madeUp, madeUp))
	require.ErrorContains(t, w.epoch.VerifyProof(&pb.FinalityProof{
		Header: w.chain[5].Header, Child: child.Header, Certificate: w.listed(child, 0, 3), Powers: &pb.ProofPowers{Current: madeUp},
	}), "of the stake has moved")
}

func TestBadPowerChangesGetNoVote(t *testing.T) {
	for name, changes := range map[string][]*pb.PowerChange{
		"good":         {{Seat: 0, Power: 31}, {Seat: 2, Power: 29}},
		"out of order": {{Seat: 2, Power: 31}, {Seat: 0, Power: 29}},
		"twice":        {{Seat: 0, Power: 31}, {Seat: 0, Power: 32}},
		"no change":    {{Seat: 0, Power: 30}},
		"no such seat": {{Seat: 4, Power: 1}},
		"zero":         {{Seat: 3}},
		"too far":      {{Seat: 3, Power: 100}},
	} {
		s := stageUnder(t, byStake, []int64{30, 30, 30, 10}, 6).start(3)
		b := s.child(s.high, 0, withPayload, func(b *pb.Block) { b.Header.PowerChanges = changes })
		require.Equal(t, name == "good", s.try(s.proposal(b, 0)) == nil, name)
		require.Equal(t, name == "good", s.votedFor(b), name)
	}
}

// shrunk is a chain under Changing whose seat 0 began with 42%, and has held 24% since height 3.
func shrunk(t *testing.T) (w swung, forged []*pb.Block, madeUp []int64) {
	t.Helper()
	w = swung{before: []int64{420, 200, 190, 190}, after: []int64{240, 260, 250, 250}}
	w.stage = stageUnder(t, &pb.Rules{Version: LatestVersion, ListedOnly: true}, w.before, 0)
	var err error
	w.epoch, err = NewEpoch(Chain{ID: "stage", FaultModel: Changing, Scheme: w.meter}, w.stored.Epoch)
	require.NoError(t, err)
	grow := func(edits ...func(*pb.Block)) {
		b := w.child(w.high, 0, append(edits, func(b *pb.Block) { b.Header.GroupKey, b.Header.PayloadHeight = nil, 1 })...)
		w.chain, w.high = append(w.chain, b), w.listed(b, 0, 0, 1, 2, 3)
	}
	grow(withPayload, func(b *pb.Block) { b.Header.PowerChanges = PowerChanges(w.before, w.after) })
	grow()
	grow(w.naming(w.before, w.after))
	for range 4 {
		grow(w.naming(w.after, w.after))
	}
	// From here on only seat 0 signs, and only once.
	madeUp = []int64{751, 83, 83, 83}
	c := w.high
	for _, edits := range [][]func(*pb.Block){
		{withPayload, func(b *pb.Block) { b.Header.PowerChanges = PowerChanges(w.after, madeUp) }}, {}, {}, {w.naming(madeUp, madeUp)},
	} {
		b := w.child(c, 0, edits...)
		forged, c = append(forged, b), w.listed(b, 0)
	}
	return w, forged, madeUp
}

func TestAShrunkMemberCannotForgeAProof(t *testing.T) {
	w, forged, madeUp := shrunk(t)
	require.Error(t, w.epoch.VerifyProof(&pb.FinalityProof{
		Header: forged[2].Header, Child: forged[3].Header, Certificate: w.listed(forged[3], 0, 0), Powers: &pb.ProofPowers{Current: madeUp},
	}))
}

func TestAShrunkMemberCannotForkAFullNode(t *testing.T) {
	w, forged, _ := shrunk(t)
	w.start(1)
	require.False(t, w.m.scale().HasHonest(w.m.scale().Of(0)), "seat 0 is within the bound")
	chain := &pb.Chain{}
	for _, b := range forged {
		chain.Entries = append(chain.Entries, &pb.ChainEntry{Block: b})
	}
	chain.Entries[3].Certificate = w.listed(forged[3], 0, 0)
	_ = w.try(&pb.Message{Sum: &pb.Message_Chain{Chain: chain}})
	require.EqualValues(t, 6, w.m.Status().Final.Height, "blocks that only seat 0 has seen are final")
}

func TestOneCertificateVouchesForARunThatChangesPowers(t *testing.T) {
	powers := []int64{4000, 2800, 1700, 1500}
	w := swung{stage: stageUnder(t, byStake, powers, keyedFrom)}
	w.start(99)
	at := [][]int64{powers, powers, powers} // from the tip's height on
	chain, c := &pb.Chain{}, w.high
	for i := range 10 {
		next := slices.Clone(at[i+2])
		next[i%4]++
		b := w.child(c, 0, withPayload, w.naming(at[i], at[i+1]), func(b *pb.Block) { b.Header.PowerChanges = PowerChanges(at[i+2], next) })
		at, c, chain.Entries = append(at, next), w.certificate(b, 0), append(chain.Entries, &pb.ChainEntry{Block: b})
	}
	chain.Entries[9].Certificate = c
	before := w.meter.pairings
	w.send(&pb.Message{Sum: &pb.Message_Chain{Chain: chain}})
	require.Equal(t, c, w.m.Status().Certificate)
	require.LessOrEqual(t, w.meter.pairings-before, 2)
}
