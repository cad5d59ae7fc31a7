package limits

import (
	"fmt"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/linsbft/linsbft/internal/untrusted"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// DecodePacket decodes what an engine sent. The messages in its bytes fields stay
// closed: open each with its own decoder, and never with Unmarshal.
func DecodePacket(data []byte) (*nodepb.Packet, error) {
	return decode[nodepb.Packet]("a packet", packet, data)
}

// DecodeAttachment decodes a proposal's attachment.
func DecodeAttachment(data []byte) (*nodepb.Attachment, error) {
	return decode[nodepb.Attachment]("an attachment", attachment, data)
}

// DecodePayload decodes a payload. A voter goes on to [CheckPayload].
func DecodePayload(data []byte) (*pb.Payload, error) {
	return decode[pb.Payload]("a payload", payload, data)
}

// DecodeBlock decodes a CometBFT block, or a payload's frame.
func DecodeBlock(data []byte) (*cmtproto.Block, error) {
	return decode[cmtproto.Block]("a block", cometBlock, data)
}

// DecodeCommit decodes a CometBFT commit with its extensions.
func DecodeCommit(data []byte) (*cmtproto.ExtendedCommit, error) {
	return decode[cmtproto.ExtendedCommit]("a commit", commit, data)
}

// DecodePrecommit decodes a CometBFT vote.
func DecodePrecommit(data []byte) (*cmtproto.Vote, error) {
	return decode[cmtproto.Vote]("a precommit", precommit, data)
}

// DecodeProof decodes a finality proof.
func DecodeProof(data []byte) (*pb.FinalityProof, error) {
	return decode[pb.FinalityProof]("a proof", proof, data)
}

// DecodeRecord decodes an epoch's record.
func DecodeRecord(data []byte) (*pb.EpochRecord, error) {
	return decode[pb.EpochRecord]("an epoch's record", record, data)
}

// Decode decodes any other message, whose length the caller has bounded: a link's control
// message or frame, a batch, a message of a CometBFT reactor. It may hold 32,768 messages.
func Decode(data []byte, into untrusted.Message) error {
	return untrusted.Limits(plain).Decode(data, into)
}

func decode[T any, P interface {
	*T
	untrusted.Message
}](what string, most weight, data []byte) (*T, error) {
	into := new(T)
	if err := untrusted.Limits(most).Decode(data, P(into)); err != nil {
		return nil, fmt.Errorf("decoding %s: %w", what, err)
	}
	return into, nil
}
