package main

import (
	"slices"
	"time"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const repeats = 50

func voteMessage(vote pb.Vote) *pb.Message { return &pb.Message{Sum: &pb.Message_Vote{Vote: &vote}} }

func repeatVote(m *mock, msg *pb.Message) []*pb.Message {
	if len(msg.GetVote().GetShare()) == 0 {
		return []*pb.Message{msg}
	}
	m.struck(msg.GetVote().Height)
	return slices.Repeat([]*pb.Message{msg}, repeats)
}

// spoilShare sends the share of the vote before: a point on the curve, which only a pairing shows to be wrong.
func spoilShare(m *mock, msg *pb.Message) []*pb.Message {
	if len(msg.GetVote().GetShare()) == 0 {
		return []*pb.Message{msg}
	}
	vote := *msg.GetVote()
	vote.Share, m.memory.share = m.memory.share, vote.Share
	if vote.Share != nil {
		m.struck(vote.Height)
	}
	return []*pb.Message{voteMessage(vote)}
}

// relabelVote repeats its share under every seat's number.
func relabelVote(m *mock, msg *pb.Message) []*pb.Message {
	messages := []*pb.Message{msg}
	if len(msg.GetVote().GetShare()) == 0 {
		return messages
	}
	vote := *msg.GetVote()
	for seat := range m.machine.Status().Epoch.Committee() {
		vote.Seat = uint32(seat)
		messages = append(messages, voteMessage(vote))
	}
	return messages
}

func noteProposal(m *mock, msg *pb.Message) []*pb.Message {
	if h := msg.GetProposal().GetBlock().GetHeader(); time.Until(time.Unix(0, h.GetTime())) > m.act.skew/2 {
		m.struck(h.Height)
	}
	return []*pb.Message{msg}
}

// backdateProposal edits the header, since the machine would never date a block before its parent.
func backdateProposal(m *mock, msg *pb.Message) []*pb.Message {
	if msg.GetProposal() == nil {
		return []*pb.Message{msg}
	}
	proposal := *msg.GetProposal()
	header := *proposal.Block.Header
	header.Time -= int64(time.Hour)
	proposal.Block = &pb.Block{Header: &header, Body: proposal.Block.Body}
	proposal.Signature = sign(m.key, m.machine.Status().Epoch.ProposalBytes(header.Height, proposal.Round, consensus.HashHeader(&header)))
	return []*pb.Message{{Sum: &pb.Message_Proposal{Proposal: &proposal}}}
}
