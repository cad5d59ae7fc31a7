package consensus

import (
	"math"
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

// swung is a chain whose block 5 moves 30% of the stake to seat 3, from height 7 on.
type swung struct {
	*stage
	before, after []int64
	// The blocks of heights 7 and 8.
	both, later *pb.Block
}

func newSwung(t *testing.T) swung {
	t.Helper()
	w := swung{before: []int64{30, 30, 30, 10}, after: []int64{5, 30, 25, 40}}
	w.stage = stageUnder(t, byStake, w.before, keyedFrom-1)
	changing := w.child(w.high, 0, withPayload, func(b *pb.Block) { b.Header.PowerChanges = PowerChanges(w.before, w.after) })
	carrier := w.child(w.certificate(changing, 0), 0)
	w.chain, w.high = append(w.chain, changing, carrier), w.certificate(carrier, 0)
	w.both = w.child(w.high, 0, w.naming(w.before, w.after))
	w.later = w.child(w.listed(w.both, 0, 1, 2, 3), 0, w.naming(w.after, w.after))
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
	require.ErrorIs(t, w.try(certificateMessage(w.listed(b, 0, 0, 1, 2))), errTooLight, "by the old powers only")
	require.ErrorIs(t, w.try(certificateMessage(w.listed(b, 0, 1, 3))), errTooLight, "by the new powers only")
	require.ErrorIs(t, w.try(certificateMessage(w.certificate(b, 0))), errTooLight, "the key no longer stands for a quorum")
	w.send(certificateMessage(w.listed(b, 0, 1, 2, 3)))
	require.Equal(t, b.Header, w.m.Status().Tip)
}

func TestAProofBringsItsPowers(t *testing.T) {
	w := newSwung(t)
	w.start(99).send(w.proposal(w.both, 0))
	w.send(w.proposal(w.later, 0))
	final := w.take().Final[0]
	require.Equal(t, [][]int64{w.before, w.after}, [][]int64{final.Proof.EarlierPowers, final.Proof.Powers})
	require.NoError(t, final.Epoch.VerifyProof(final.Proof))
	for name, change := range map[string]func(*pb.FinalityProof){
		"none":       func(p *pb.FinalityProof) { p.Powers, p.EarlierPowers = nil, nil },
		"no earlier": func(p *pb.FinalityProof) { p.EarlierPowers = nil },
		"others":     func(p *pb.FinalityProof) { p.Powers = []int64{11, 30, 30, 30} },
		"short":      func(p *pb.FinalityProof) { p.Powers = p.Powers[:3] },
		"negative":   func(p *pb.FinalityProof) { p.Powers = []int64{-1, 30, 30, 30} },
		"overflow":   func(p *pb.FinalityProof) { p.Powers = []int64{math.MaxInt64, 30, 30, 30} },
	} {
		proof := *final.Proof
		change(&proof)
		require.Error(t, final.Epoch.VerifyProof(&proof), name)
	}

	resumed := Stored{Epoch: final.Epoch.Record(), Final: final.Block.Header, Certified: w.m.Tail(nil)}
	_, err := New(w.m.cfg, resumed, w.now)
	require.ErrorContains(t, err, "holds the powers")
	resumed.Proof = final.Proof
	m, err := New(w.m.cfg, resumed, w.now)
	require.NoError(t, err)
	require.EqualValues(t, 5, m.Status().Quorum.Power(0))
}

func TestASmallMemberCannotMakeUpThePowersOfAProof(t *testing.T) {
	w := newSwung(t)
	madeUp := []int64{1, 1, 1, 1000}
	child := w.child(w.high, 0, w.naming(madeUp, madeUp))
	require.ErrorContains(t, w.epoch.VerifyProof(&pb.FinalityProof{
		Header: w.chain[5].Header, Child: child.Header, Certificate: w.listed(child, 0, 3), Powers: madeUp,
	}), "a third of the stake has moved")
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
