// Package limits holds one rule: whatever a node accepts, it can also propose,
// store, sync and verify.
//
// A Check function says what a node may accept or make. A Decode function says what
// it will read, and passes at least that, inside anything that carries it. Each
// wrapper's limit is the sum of its parts' limits, so the two cannot drift apart.
//
// Check before accepting, voting or signing. Never check what is final already:
// decoding is enough there, and the chain may be older than the check.
package limits

import (
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/untrusted"
)

// These are enforced by package consensus, which cannot import this one.
const (
	// MaxSeats bounds a committee, and each list in a consensus block or a certificate.
	MaxSeats = 1024
	// MaxConsensusBlockBytes bounds a header with its body.
	MaxConsensusBlockBytes = 3 << 20
	// MaxAttachmentBytes bounds a proposal's attachment.
	MaxAttachmentBytes = 1 << 20
	// MaxSignatureBytes holds a signature by any consensus key. ML-DSA's has 3,309 bytes.
	MaxSignatureBytes = 4096
)

const (
	// MaxTxs bounds the transactions of one block.
	MaxTxs = 1 << 21
	// MaxBlockBytes bounds a payload's transactions and frame together. It is CometBFT's limit.
	MaxBlockBytes = types.MaxBlockSizeBytes

	// MaxCharges bounds the charges of one block.
	MaxCharges = 16
	// MaxEvidenceBytes bounds a piece of evidence, so that MaxCharges of them fit the default
	// evidence.max_bytes and an attachment. A double vote or proposal always fits.
	MaxEvidenceBytes = 56 << 10
	// ChargeOverhead is the most that a charge in a payload takes beyond its evidence. Where a chain
	// has lowered evidence.max_bytes, evidence must leave this much of it free.
	ChargeOverhead = 256
	// MaxCometEvidenceBytes is how much of CometBFT's evidence, mirrors included, always fits
	// a frame. A leader takes no more, whatever evidence.max_bytes allows.
	MaxCometEvidenceBytes = 4 << 20

	// MaxCommitBytes bounds a commit with its extensions. See [MaxExtensionBytes].
	MaxCommitBytes = 32 << 20
	// MaxCommitSigners is how many validators fit a commit if all have the longest signatures.
	MaxCommitSigners = (MaxCommitBytes - wrappingBytes) / signerBytes
	// MaxPrecommitBytes bounds an encoded precommit with CometBFT's largest extension.
	MaxPrecommitBytes = types.MaxVoteExtensionSize + signerBytes + wrappingBytes

	// MaxProofBytes bounds a finality proof, which has room for eight packed lists with a number for each seat.
	MaxProofBytes = 2*MaxConsensusBlockBytes + certificateBytes + 8*10*MaxSeats + wrappingBytes
	// MaxPayloadBytes bounds an encoded payload.
	MaxPayloadBytes = MaxBlockBytes + MaxCharges*(MaxEvidenceBytes+ChargeOverhead) + wrappingBytes
	// MaxPacketBytes bounds a packet. The largest is an answer that was nearly full before the
	// largest block went in. The network must carry this much to a node that has asked.
	MaxPacketBytes = AnswerBytes + MaxPayloadBytes + MaxCommitBytes + (1+ClosingEntries)*bareEntryBytes + wrappingBytes
)

const (
	// wrappingBytes holds the tags, lengths, numbers and hashes that a message puts around its parts.
	wrappingBytes = 1 << 10
	// signerBytes holds one validator's part of a commit, without the extension.
	signerBytes      = 2*MaxSignatureBytes + 128
	certificateBytes = MaxSeats*(MaxSignatureBytes+16) + wrappingBytes
	bareEntryBytes   = MaxConsensusBlockBytes + certificateBytes + wrappingBytes
)

type weight = untrusted.Weight

// The most that each part weighs.
var (
	wrapping = weight{Bytes: wrappingBytes, Messages: 16, Fields: 64, Excess: 1 << 10}

	// A block has room for all its lists when full, even of empty entries, which weigh most for their bytes.
	consensusBlock = weight{Bytes: MaxConsensusBlockBytes, Messages: 10 * MaxSeats, Fields: 48 * MaxSeats, Excess: 384 * MaxSeats}
	certificate    = weight{Bytes: certificateBytes - wrappingBytes, Messages: MaxSeats, Fields: 3 * MaxSeats, Excess: 16 * MaxSeats}.Plus(wrapping)

	proof  = consensusBlock.Times(2).Plus(certificate, weight{Bytes: 10 * MaxSeats, Fields: MaxSeats}.Times(8), wrapping)
	record = proof.Times(2).Plus(wrapping)

	evidence = weight{Bytes: MaxEvidenceBytes, Messages: 4 * MaxSeats, Fields: 16 * MaxSeats, Excess: 2 << 10}
	charges  = evidence.Plus(weight{Bytes: ChargeOverhead, Messages: 1, Fields: 8, Excess: 256}).Times(MaxCharges)
	// Transactions have no excess, however short, so any choice of them weighs less than all.
	txs     = weight{Bytes: MaxBlockBytes, Fields: MaxTxs}
	payload = txs.Plus(charges, wrapping)

	// A signature is two messages, with its time.
	signatures = weight{Messages: 2 * types.MaxVotesCount, Fields: 9 * types.MaxVotesCount}
	// Valid evidence has over 8 bytes for each message. Absent signatures come closest.
	cometEvidence = weight{Messages: MaxCometEvidenceBytes / 8, Fields: MaxCometEvidenceBytes / 2}
	frame         = weight{Bytes: MaxBlockBytes}.Plus(signatures, cometEvidence, wrapping)
	cometBlock    = frame.Plus(weight{Fields: MaxTxs}, wrapping)
	commit        = weight{Bytes: MaxCommitBytes - wrappingBytes}.Plus(signatures, wrapping)
	precommit     = weight{Bytes: MaxPrecommitBytes - wrappingBytes}.Plus(wrapping)

	// Only its length bounds the parts of an attachment.
	attachment = weight{Bytes: MaxAttachmentBytes, Messages: MaxAttachmentBytes / 2, Fields: MaxAttachmentBytes, Excess: charges.Excess}

	bareEntry = consensusBlock.Plus(certificate, wrapping)
	answer    = weight{Bytes: AnswerBytes, Messages: 1 << 15, Fields: 1 << 18, Excess: 64 << 10}
	// In a packet, a commit or a frame is only bytes.
	packet = answer.Plus(payload, weight{Bytes: MaxCommitBytes}, bareEntry.Times(1+ClosingEntries), wrapping)

	plain = weight{Messages: 1 << 15, Fields: 1 << 18, Excess: 64 << 10}
)
