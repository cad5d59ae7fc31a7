package consensus

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// signAs makes a message the seat's own, so that the fuzzer gets past signatures and body hashes.
func (s *stage) signAs(seat int, msg *pb.Message) {
	key := memberKey(seat)
	for _, v := range []*pb.Vote{msg.GetVote(), msg.GetState().GetPreviousVote()} {
		if v != nil {
			v.Signature = key.sign(s.epoch.VoteBytes(v.Height, v.Round, v.BlockHash))
		}
	}
	if p := msg.GetProposal(); p.GetBlock().GetHeader() != nil {
		h := p.Block.Header
		h.BodyHash = hashBody(p.Block.Body)
		p.Signature = key.sign(s.epoch.ProposalBytes(h.Height, p.Round, HashHeader(h)))
	}
	if state := msg.GetState(); state != nil {
		state.Signature = key.sign(s.epoch.StateBytes(state))
	}
	if c := msg.GetContribution(); c != nil {
		c.Signature = key.sign(s.epoch.contributionBytes(c.Body))
	}
}

// fuzzStage stands at an epoch's first height, or past its DKG. The faulty seat leads next.
func fuzzStage(t testing.TB, keyed bool) (s *stage, faulty int) {
	blocks := 0
	if keyed {
		blocks = keyedFrom
	}
	s = newStage(t, 4, blocks)
	faulty = s.leader(s.high, 0)
	return s.start(s.others(faulty)[0]), faulty
}

// FuzzReceive gives a machine three decoded messages from one faulty member, with pauses.
func FuzzReceive(f *testing.F) {
	for _, keyed := range []bool{false, true} {
		s, faulty := fuzzStage(f, keyed)
		b, rival := s.child(s.high, 0), s.child(s.high, 0, withPayload)
		c := s.certificate(b, 0)
		corpus := []*pb.Message{
			s.proposal(b, 0), s.proposal(rival, 0), s.proposal(s.child(c, 0), 0),
			voteMessage(s.vote(faulty, b, 0)), voteMessage(s.vote(faulty, rival, 0)), certificateMessage(c),
			s.state(faulty, true, s.vote(faulty, b, 1)),
			{Sum: &pb.Message_Contribution{Contribution: &pb.Contribution{Epoch: 1, Seat: uint32(faulty), Body: []byte{1}}}},
			{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: []*pb.ChainEntry{{Block: b}, {Block: s.child(c, 0)}}}}},
		}
		for i := range corpus {
			f.Add(keyed, uint8(i), encode(corpus[i]), encode(corpus[(i+1)%len(corpus)]), encode(corpus[(i+2)%len(corpus)]))
		}
	}
	f.Fuzz(func(t *testing.T, keyed bool, pause uint8, first, second, third []byte) {
		s, faulty := fuzzStage(t, keyed)
		start := s.m.Status().Tip.Height
		for _, data := range [][]byte{first, second, third} {
			msg := &pb.Message{}
			if msg.Unmarshal(data) == nil {
				s.signAs(faulty, msg)
				_ = s.try(msg) // blame is allowed, a panic or a halt is not
			}
			s.wait(testTimeout / 16 * time.Duration(pause%64))
		}
		status := s.m.Status()
		require.LessOrEqual(t, status.Tip.Height, start+1, "only one further block has a certificate")
		require.LessOrEqual(t, status.Round, uint32(8), "one member cannot skip rounds")
		if status.Certificate != nil {
			require.NoError(t, status.Epoch.VerifyCertificate(status.Certificate))
		}
		for _, ev := range s.take().Evidence {
			require.EqualValues(t, faulty, ev.Seat)
			require.NoError(t, status.Epoch.VerifyEvidence(ev))
		}
	})
}
