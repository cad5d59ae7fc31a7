package limits

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/untrusted"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

var seeds = flag.Uint64("seeds", 2, "random cases of the rule; the cheap parts get twenty times as many")

// forSeeds runs one case with everything at its limit, and then random ones.
func forSeeds(t *testing.T, count uint64, check func(*testing.T, maker)) {
	for seed := range count + 1 {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			check(t, maker{rand.New(rand.NewPCG(seed, 0)), math.MaxInt, seed == 0})
		})
	}
}

// passes checks that a decoder's limit has room for a message. Package untrusted tests that decoding then works.
func passes(t *testing.T, most weight, m message) {
	t.Helper()
	require.NoError(t, untrusted.Limits(most).Check(marshal(t, m), m))
}

func TestAnAcceptedPayloadCanBeProposedStoredAndSynced(t *testing.T) {
	forSeeds(t, *seeds, func(t *testing.T, m maker) {
		p, c := m.payload(), m.commit()
		require.NoError(t, CheckPayload(p))
		require.NoError(t, CheckCommit(c))
		require.LessOrEqual(t, p.Size(), MaxPayloadBytes)
		passes(t, payload, p)
		passes(t, attachment, &nodepb.Attachment{Charges: p.Charges})

		block, err := DecodeBlock(p.Frame)
		require.NoError(t, err)
		block.Data.Txs = p.Txs
		passes(t, cometBlock, block)
		passes(t, commit, c.ToProto())

		// The answer is as full as it can be before this block goes in.
		entries := nearlyFull(&pb.ChainEntry{Block: filled[pb.Block](m.style(64)), Payload: &pb.Payload{Txs: make([][]byte, m.upTo(1<<12))}})
		entries = append(entries, &pb.ChainEntry{Block: m.block(), Certificate: m.certificate(), Payload: p, Commit: zeros[:c.ToProto().Size()]})
		for range ClosingEntries {
			entries = append(entries, &pb.ChainEntry{Block: m.block(), Certificate: m.certificate()})
		}
		passes(t, packet, chainPacket(entries))
	})
}

func nearlyFull(entry *pb.ChainEntry) (entries []*pb.ChainEntry) {
	var answer Answer
	for answer.AddEntry(entry); !answer.Full(); answer.AddEntry(entry) {
		entries = append(entries, entry)
	}
	return entries
}

func TestAnAcceptedBlockCanBeProposedAndVerified(t *testing.T) {
	forSeeds(t, 20**seeds, func(t *testing.T, m maker) {
		b, c, p := m.block(), m.certificate(), m.proof()
		// An answer has room for these weights, whatever else it holds.
		require.NoError(t, encodesWithin("the block", b, consensusBlock))
		require.NoError(t, encodesWithin("the certificate", c, certificate))
		passes(t, packet, proposalPacket(b, zeros[:m.upTo(MaxAttachmentBytes)]))
		passes(t, proof, p)
		require.Equal(t, MaxProofBytes, proof.Bytes)
		passes(t, record, &pb.EpochRecord{Opening: p, Key: p})
	})
}

func TestAcceptedEvidenceFillsAPayload(t *testing.T) {
	forSeeds(t, 20**seeds, func(t *testing.T, m maker) {
		charge := filled[pb.Charge](style{length: 32 * m.IntN(2), number: -int64(m.IntN(2))})
		charge.Evidence = m.evidence()
		p := &pb.Payload{Charges: slices.Repeat([]*pb.Charge{charge}, MaxCharges)}
		require.NoError(t, CheckPayload(p))
		require.LessOrEqual(t, int64(p.Size()), types.DefaultEvidenceParams().MaxBytes)
		passes(t, payload, p)
		passes(t, attachment, &nodepb.Attachment{Charges: p.Charges})
	})
}

func TestAcceptedPrecommitsMakeAnAcceptedCommit(t *testing.T) {
	for _, validators := range []int{1, 31, 32, 180, MaxSeats, MaxCommitSigners} {
		vote := filledVote(validators)
		require.NoError(t, CheckPrecommit(vote, validators))
		passes(t, precommit, vote.ToProto())
		signatures := slices.Repeat([]types.ExtendedCommitSig{vote.ExtendedCommitSig()}, validators)
		require.NoError(t, CheckCommit(&types.ExtendedCommit{Height: vote.Height, Round: vote.Round, BlockID: vote.BlockID, ExtendedSignatures: signatures}))
		vote.Extension = zeros[:len(vote.Extension)+1]
		require.ErrorContains(t, CheckPrecommit(vote, validators), "a vote extension")
	}
	require.Equal(t, []int{1 << 10, 173, 23}, []int{MaxExtensionBytes(31) >> 10, MaxExtensionBytes(180) >> 10, MaxExtensionBytes(1024) >> 10})
}

func filledVote(validators int) *types.Vote {
	c := modest().commit()
	return &types.Vote{
		Type: 2, Height: c.Height, Round: c.Round, BlockID: c.BlockID, ValidatorAddress: zeros[:20], ValidatorIndex: int32(validators),
		Signature: zeros[:MaxSignatureBytes], ExtensionSignature: zeros[:MaxSignatureBytes], Extension: zeros[:MaxExtensionBytes(validators)],
	}
}

func TestOneStepPastEachLimit(t *testing.T) {
	charged := func(ev *pb.Evidence) *pb.Payload { return &pb.Payload{Charges: []*pb.Charge{{Evidence: ev}}} }
	long := &pb.Evidence{}
	padTo(MaxEvidenceBytes+1, long, &long.FirstHash)
	for want, p := range map[string]*pb.Payload{
		"2097153 transactions":       {Txs: make([][]byte, MaxTxs+1)},
		"a block of 104857601 bytes": {Txs: [][]byte{zeros[:MaxBlockBytes-5]}, Frame: zeros[:1]},
		"17 charges":                 {Charges: make([]*pb.Charge, MaxCharges+1)},
		"no evidence":                charged(nil),
		"evidence of 57345 bytes":    charged(long),
		"the evidence weighs":        charged(&pb.Evidence{Header: &pb.Header{NextCommittee: slices.Repeat([]*pb.Member{{}}, 1000)}}),
		"beside the evidence":        {Charges: []*pb.Charge{{Evidence: &pb.Evidence{}, Fault: zeros[:ChargeOverhead]}}},
		"the frame is malformed":     {Frame: zeros[:1]},
		"the frame weighs":           {Frame: padded(4, 4)},
	} {
		require.ErrorContains(t, CheckPayload(p), want)
	}
	require.ErrorContains(t, CheckPrecommit(&types.Vote{Signature: zeros[:MaxSignatureBytes+1]}, 1), "a signature of 4097 bytes")
	require.ErrorContains(t, CheckCommit(&types.ExtendedCommit{ExtendedSignatures: []types.ExtendedCommitSig{{Extension: zeros[:MaxCommitBytes]}}}), "weighs")
}

func TestTrimTxsCountsAsCometBFT(t *testing.T) {
	txs := types.Txs{zeros[:0], zeros[:127], zeros[:128], zeros[:1]}
	for count := 1; count <= len(txs); count++ {
		size := types.ComputeProtoSizeForTxs(txs[:count])
		require.Len(t, TrimTxs(txs, size), count)
		require.Len(t, TrimTxs(txs, size-1), count-1)
	}
	require.Empty(t, TrimTxs(txs, -1))
	require.Equal(t, MaxTxs, len(TrimTxs(make([][]byte, MaxTxs+1), math.MaxInt64))) //nolint:testifylint // Len would print them all
}

func TestAnAnswerFillsByCountAndByBytes(t *testing.T) {
	for size, want := range map[int]int{0: AnswerBlocks, AnswerBytes / 4: 4, AnswerBytes: 1} {
		var answer Answer
		count := 0
		for ; !answer.Full(); count++ {
			answer.AddBlock(&nodepb.CommittedBlock{Block: zeros[:size]})
		}
		require.Equal(t, want, count)
		require.Len(t, nearlyFull(&pb.ChainEntry{Commit: zeros[:size]}), want-1)
	}
}

func TestConsensusHasTheSameLimits(t *testing.T) {
	require.Equal(t, consensus.MaxCommittee, MaxSeats)
	require.Equal(t, consensus.MaxAttachmentBytes, MaxAttachmentBytes)
}
