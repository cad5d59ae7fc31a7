package consensus

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// faults returns, for each kind, who commits it and the messages that do.
var faults = map[pb.FaultKind]func(*stage) (int, []*pb.Message){
	pb.FaultKind_FAULT_KIND_DOUBLE_VOTE: func(s *stage) (int, []*pb.Message) {
		seat := s.others(s.seat)[0]
		return seat, []*pb.Message{
			voteMessage(s.vote(seat, s.child(s.high, 0), 0)), voteMessage(s.vote(seat, s.child(s.high, 0, withPayload), 0)),
		}
	},
	pb.FaultKind_FAULT_KIND_DOUBLE_PROPOSAL: func(s *stage) (int, []*pb.Message) {
		return s.leader(s.high, 0), []*pb.Message{s.proposal(s.child(s.high, 0), 0), s.proposal(s.child(s.high, 0, withPayload), 0)}
	},
	pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE: func(s *stage) (int, []*pb.Message) {
		forged := *s.high
		forged.ThresholdSignature = crypto.Keccak(nil)
		return s.leader(s.high, 0), []*pb.Message{s.proposal(s.child(&forged, 0), 0)}
	},
}

func TestEachFaultIsProvedOnce(t *testing.T) {
	for kind, commit := range faults {
		t.Run(kind.String(), func(t *testing.T) {
			s := newStage(t, 4, 6)
			s.start(s.others(s.leader(s.high, 0))[0])
			culprit, messages := commit(s)
			before := s.meter.pairings
			for range 10 {
				for _, msg := range messages {
					_ = s.try(msg)
				}
			}
			require.LessOrEqual(t, s.meter.pairings-before, 1)
			evidence, epoch := s.take().Evidence, s.m.Status().Epoch
			require.Len(t, evidence, 1)
			require.Equal(t, kind, evidence[0].Kind)
			require.EqualValues(t, culprit, evidence[0].Seat)
			require.NoError(t, epoch.VerifyEvidence(evidence[0]))

			for field, change := range map[string]func(*pb.Evidence){
				"seat":      func(ev *pb.Evidence) { ev.Seat = (ev.Seat + 1) % 4 },
				"far seat":  func(ev *pb.Evidence) { ev.Seat = math.MaxUint32 },
				"round":     func(ev *pb.Evidence) { ev.Round++ },
				"height":    func(ev *pb.Evidence) { ev.Height++ },
				"epoch":     func(ev *pb.Evidence) { ev.Epoch++ },
				"kind":      func(ev *pb.Evidence) { ev.Kind = ev.Kind%3 + 1 },
				"no kind":   func(ev *pb.Evidence) { ev.Kind = 0 },
				"signature": func(ev *pb.Evidence) { ev.FirstSignature = nil },
				"one block": func(ev *pb.Evidence) { ev.SecondHash, ev.SecondSignature = ev.FirstHash, ev.FirstSignature },
				"header":    func(ev *pb.Evidence) { ev.Header = s.chain[5].Header },
			} {
				changed := *evidence[0]
				change(&changed)
				require.Error(t, epoch.VerifyEvidence(&changed), field)
			}
		})
	}
}

func TestAnHonestLeaderCannotBeAccused(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	p := s.proposal(s.child(s.high, 0), 0).GetProposal()
	h := p.Block.Header
	accusation := &pb.Evidence{
		Kind: pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE, Epoch: 1, Height: h.Height, Seat: uint32(s.leader(s.high, 0)),
		FirstHash: HashHeader(h), FirstSignature: p.Signature, Header: h,
	}
	require.ErrorContains(t, s.m.Status().Epoch.VerifyEvidence(accusation), "no invalid certificate")
	require.ErrorContains(t, s.epoch.VerifyEvidence(accusation), "no invalid certificate", "before a node who lacks the group key")
	require.Error(t, s.epoch.VerifyEvidence(nil))
}

func TestAnEmptyVoteBesideAVoteIsNoFault(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	b := s.child(s.high, 0)
	empty, full := s.signedVote(1, b.Header.Height, 1, nil), s.vote(1, b, 1)
	for _, v := range []*pb.Vote{empty, full, empty} {
		s.send(voteMessage(v))
	}
	require.Empty(t, s.take().Evidence)
	require.Error(t, s.epoch.VerifyEvidence(&pb.Evidence{
		Kind: pb.FaultKind_FAULT_KIND_DOUBLE_VOTE, Epoch: 1, Height: b.Header.Height, Round: 1, Seat: 1,
		FirstSignature: empty.Signature, SecondHash: full.BlockHash, SecondSignature: full.Signature,
	}))
}
