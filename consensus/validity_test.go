package consensus

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func TestBlockTimesStayNearTheClock(t *testing.T) {
	for offset, accepted := range map[time.Duration]bool{
		-time.Hour: false, -30 * time.Second: true, 0: true, 30 * time.Second: true, time.Hour: false,
	} {
		s := newStage(t, 4, 6).start(0)
		s.now = s.now.Add(2 * time.Hour)
		b := s.child(s.high, 0, func(b *pb.Block) { b.Header.Time += int64(offset) })
		s.send(s.proposal(b, 0)) // no blame: the wrong clock may be this node's
		require.Equal(t, accepted, s.votedFor(b), offset)
	}
}

func TestAParentDatedAheadDoesNotBarItsChildren(t *testing.T) {
	s := newStage(t, 4, 6)
	s.chain = append(s.chain, s.child(s.high, 0, func(b *pb.Block) { b.Header.Time += int64(time.Hour) }))
	s.high = s.certificate(s.chain[6], 0)
	b := s.child(s.high, 0)
	s.start(0).send(s.proposal(b, 0))
	require.True(t, s.votedFor(b))
}

func TestInvalidBlocksAreBlamedAndGetNoVote(t *testing.T) {
	for reason, edit := range map[string]func(*pb.Block){
		"format version": func(b *pb.Block) { b.Header.Version++ },
		"did not lead":   func(b *pb.Block) { b.Header.Round = math.MaxUint32 },
		"does not rise":  func(b *pb.Block) { b.Header.Time = math.MinInt64 },
		"seed":           func(b *pb.Block) { b.Header.Seed = crypto.Keccak(nil) },
		"payload height": func(b *pb.Block) { b.Header.PayloadHeight++ },
		"payload hash":   func(b *pb.Block) { b.Header.PayloadHash = []byte{1} },
		"spent rounds":   func(b *pb.Block) { b.Header.SpentRounds++ },
		"wrong powers":   func(b *pb.Block) { b.Header.PowersHash = crypto.Keccak(nil) },
		"cannot change":  func(b *pb.Block) { withPayload(b); b.Header.PowerChanges = []*pb.PowerChange{{Power: 2}} },
		"rules but no":   func(b *pb.Block) { b.Header.NextRules = &pb.Rules{Version: LatestVersion} },
		"rules have version": func(b *pb.Block) {
			b.Header.NextRules, b.Header.NextCommittee = &pb.Rules{Version: 3}, []*pb.Member{{}}
		},
		"a list of over":      func(b *pb.Block) { b.Header.PassedOver = slices.Repeat([]*pb.PassedOver{{}}, MaxCommittee+1) },
		"voting key":          func(b *pb.Block) { b.Header.NextCommittee = []*pb.Member{{VotingKey: &pb.VotingKey{}}} },
		"group key":           func(b *pb.Block) { b.Header.GroupKey = groupKey },
		"passed-over":         func(b *pb.Block) { b.Header.PassedOver = []*pb.PassedOver{{Seat: math.MaxUint32}} },
		"after the DKG's end": func(b *pb.Block) { b.Body.Contributions = []*pb.Contribution{{}} },
		"above the limit":     func(b *pb.Block) { b.Header.Proposer = make([]byte, maxBlockBytes) },
		"has a payload":       func(b *pb.Block) { withPayload(b); b.Header.NextCommittee = []*pb.Member{{}} },
		"encryption key":      func(b *pb.Block) { b.Header.NextCommittee = []*pb.Member{{EncryptionKey: []byte{1}}} },
	} {
		s := newStage(t, 4, 6).start(0)
		b := s.child(s.high, 0, edit)
		require.ErrorContains(t, s.try(s.proposal(b, 0)), reason)
		require.False(t, s.votedFor(b), reason)
	}
}

func TestOnlyPassedOverMembersReturn(t *testing.T) {
	prepare := func() (*stage, []*pb.PassedOver) {
		s := newStage(t, 16, 6)
		s.chain = append(s.chain, s.child(s.certificate(s.chain[5], 2), 0))
		s.high = s.certificate(s.chain[6], 0)
		s.start(0).now = s.now.Add(suspendFor + time.Second)
		return s, s.chain[6].Header.PassedOver
	}
	s, passed := prepare()
	require.GreaterOrEqual(t, len(passed), 2)
	vote := func(seat uint32, round uint32) *pb.SeatSignature {
		return &pb.SeatSignature{Seat: seat, Signature: s.vote(int(seat), s.chain[6], round).Signature}
	}
	a, b := passed[0].Seat, passed[1].Seat
	for name, returns := range map[string][]*pb.SeatSignature{
		"good":            {vote(a, 0), vote(b, 0)},
		"twice":           {vote(a, 0), vote(a, 0)},
		"not passed over": {vote(uint32(s.leader(s.high, 1)), 0)},
		"out of range":    {vote(math.MaxUint32, 0)},
		"another round":   {vote(a, 1)},
		"too early":       {vote(a, 0)},
	} {
		s, _ := prepare()
		if name == "too early" {
			s.now = s.now.Add(-suspendFor / 2)
		}
		block := s.child(s.high, 0, func(b *pb.Block) {
			b.Body.Returns = returns
			b.Header.PassedOver = s.epoch.nextPassedOver(s.lineage(s.high), 0, b.Header.Time, returns)
		})
		err := s.try(s.proposal(block, 0))
		require.Equal(t, name == "good", err == nil, "%s: %v", name, err)
		require.Equal(t, name == "good", s.votedFor(block), name)
	}
}

func TestMalformedMessagesAreBlamed(t *testing.T) {
	s := newStage(t, 4, 6).start(0)
	position := s.m.position()
	chain := func(entries ...*pb.ChainEntry) *pb.Message {
		return &pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: entries}}}
	}
	unsigned := s.proposal(s.child(s.high, 0), 0)
	unsigned.GetProposal().Signature = nil
	for i, msg := range []*pb.Message{
		nil, {}, unsigned, proposalMessage(nil), proposalMessage(&pb.Proposal{Block: &pb.Block{}}),
		voteMessage(nil), voteMessage(&pb.Vote{Epoch: 1, Height: 7, Seat: math.MaxUint32}),
		voteMessage(&pb.Vote{Height: 1, Share: make([]byte, crypto.MaxShareBytes+1)}),
		certificateMessage(nil), certificateMessage(&pb.Certificate{Epoch: 1, Height: 7, Round: math.MaxUint32}),
		stateMessage(nil), stateMessage(&pb.State{}), stateMessage(&pb.State{Position: &position, Seat: math.MaxUint32}),
		stateMessage(&pb.State{Position: &position, PreviousVote: &pb.Vote{}}),
		chain(&pb.ChainEntry{}), chain(make([]*pb.ChainEntry, maxChainEntries+1)...),
	} {
		require.Error(t, s.try(msg), "message %d", i)
	}
	require.Equal(t, position, s.m.position())
	require.Empty(t, s.take().Send)
}
