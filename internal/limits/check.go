package limits

import (
	"errors"
	"fmt"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/linsbft/linsbft/internal/untrusted"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// CheckPayload checks a payload that this node is to propose or vote for. The
// chain's own block.max_bytes and evidence.max_bytes are the caller's to check.
func CheckPayload(p *pb.Payload) error {
	if len(p.Txs) > MaxTxs {
		return fmt.Errorf("%d transactions, above the limit of %d", len(p.Txs), MaxTxs)
	}
	if size := (&pb.Payload{Txs: p.Txs}).Size() + len(p.Frame); size > MaxBlockBytes {
		return fmt.Errorf("a block of %d bytes, above the limit of %d", size, MaxBlockBytes)
	}
	if len(p.Charges) > MaxCharges {
		return fmt.Errorf("%d charges, above the limit of %d", len(p.Charges), MaxCharges)
	}
	for i, charge := range p.Charges {
		if err := checkCharge(charge); err != nil {
			return fmt.Errorf("charge %d: %w", i, err)
		}
	}
	return fits("the frame", p.Frame, (*cmtproto.Block)(nil), frame)
}

func checkCharge(charge *pb.Charge) error {
	if err := CheckEvidence(charge.GetEvidence()); err != nil {
		return err
	}
	if extra := fieldBytes(charge.Size()) - charge.Evidence.Size(); extra > ChargeOverhead {
		return fmt.Errorf("%d bytes beside the evidence, above the limit of %d", extra, ChargeOverhead)
	}
	return nil
}

// CheckEvidence checks evidence that this node is to keep, pass on or charge. Any MaxCharges
// pieces that pass fit one payload. The machine's own evidence needs the check too:
// the offender chose the header in it.
func CheckEvidence(ev *pb.Evidence) error {
	if ev == nil {
		return errors.New("no evidence")
	}
	if size := ev.Size(); size > MaxEvidenceBytes {
		return fmt.Errorf("evidence of %d bytes, above the limit of %d", size, MaxEvidenceBytes)
	}
	return encodesWithin("the evidence", ev, evidence)
}

// MaxExtensionBytes returns the largest vote extension among so many validators, such that all
// of them fit one commit. Up to 31 validators have CometBFT's 1 MiB; 180 have 173 KiB, and 1,024 have 23 KiB.
func MaxExtensionBytes(validators int) int {
	return max(0, min(types.MaxVoteExtensionSize, (MaxCommitBytes-wrappingBytes)/max(1, validators)-signerBytes))
}

// CheckPrecommit checks a precommit that this node is to send or count, in a set of so many
// validators. Among up to [MaxCommitSigners], a valid commit of precommits that pass passes [CheckCommit].
func CheckPrecommit(vote *types.Vote, validators int) error {
	if most := MaxExtensionBytes(validators); len(vote.Extension) > most {
		return fmt.Errorf("a vote extension of %d bytes, above the limit of %d for %d validators", len(vote.Extension), most, validators)
	}
	if size := max(len(vote.Signature), len(vote.ExtensionSignature)); size > MaxSignatureBytes {
		return fmt.Errorf("a signature of %d bytes, above the limit of %d", size, MaxSignatureBytes)
	}
	return nil
}

// CheckCommit checks a commit that this node is to store, and so to serve.
func CheckCommit(c *types.ExtendedCommit) error {
	return encodesWithin("the commit", c.ToProto(), commit)
}

// TrimTxs returns as many of the first transactions as a leader may propose, where the
// block has room for so many bytes of them. It counts bytes as CometBFT does.
func TrimTxs[S ~[]T, T ~[]byte](all S, room int64) S {
	room = min(room, MaxBlockBytes)
	for i, tx := range all {
		if room -= int64(fieldBytes(len(tx))); room < 0 || i == MaxTxs {
			return all[:i]
		}
	}
	return all
}

// fieldBytes returns what content of a length takes in a field with a low number.
func fieldBytes(length int) int { return 1 + protowire.SizeBytes(length) }

type message interface {
	untrusted.Message
	Marshal() ([]byte, error)
}

// encodesWithin weighs this node's own encoding. The sender's may have been padded to seem lighter for its length.
func encodesWithin(what string, m message, most weight) error {
	encoded, err := m.Marshal()
	if err != nil {
		return fmt.Errorf("encoding %s: %w", what, err)
	}
	return fits(what, encoded, m, most)
}

func fits(what string, encoded []byte, as untrusted.Message, most weight) error {
	w, err := untrusted.Weigh(encoded, as)
	if err != nil {
		return fmt.Errorf("%s is malformed: %w", what, err)
	}
	if !w.Within(most) {
		return fmt.Errorf("%s weighs %+v, above the limit of %+v", what, w, most)
	}
	return nil
}
