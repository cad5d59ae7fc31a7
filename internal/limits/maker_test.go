package limits

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// maker makes what a node may accept, with each part at or near a limit. It fills
// our own messages by reflection, so that a new list or field is tested unasked.
type maker struct {
	*rand.Rand
	// most caps every count and length, and always picks it if full is set.
	most int
	full bool
}

var zeros = make([]byte, MaxBlockBytes+1)

func modest() maker { return maker{rand.New(rand.NewPCG(1, 1)), 2, true} }

func (m maker) upTo(limit int) int {
	limit = max(0, min(limit, m.most))
	if m.full {
		return limit
	}
	return []int{0, limit, limit, m.IntN(limit + 1), m.IntN(limit+1) >> m.IntN(16)}[m.IntN(5)]
}

// style says how a message is filled. Empty entries weigh most for their bytes.
type style struct {
	entries, length int
	number          int64
	// pointers makes the messages in a list's entries.
	pointers bool
}

func (m maker) style(entries int) style {
	if m.full {
		return style{m.upTo(entries), m.upTo(32), -1, true}
	}
	return style{m.upTo(entries), []int{0, 0, 1, 33}[m.IntN(4)], []int64{0, 1, -1}[m.IntN(3)], m.IntN(2) == 0}
}

func (s style) fill(v reflect.Value) {
	switch {
	case v.CanInt():
		v.SetInt(s.number)
	case v.CanUint():
		v.SetUint(uint64(s.number))
	case v.Kind() == reflect.Bool:
		v.SetBool(s.number != 0)
	case v.Kind() == reflect.String:
		v.SetString(string(zeros[:s.length]))
	case v.Type() == reflect.TypeFor[[]byte]():
		v.SetBytes(zeros[:s.length])
	case v.Kind() == reflect.Slice:
		entry := reflect.New(v.Type().Elem()).Elem()
		s.fill(entry)
		if entry.Kind() == reflect.Pointer && !s.pointers {
			for _, field := range entry.Elem().Fields() {
				if field.Kind() == reflect.Pointer {
					field.SetZero()
				}
			}
		}
		for range s.entries {
			v.Set(reflect.Append(v, entry))
		}
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		for _, field := range v.Elem().Fields() {
			s.fill(field)
		}
	}
}

func filled[T any](s style) (into *T) {
	s.fill(reflect.ValueOf(&into).Elem())
	return into
}

// padTo lengthens a field until its message has a size, or just under where a length prefix grows.
func padTo(size int, m interface{ Size() int }, field *[]byte) {
	*field = nil
	for length := size - m.Size(); length > 0; length-- {
		if *field = zeros[:length]; m.Size() <= size {
			return
		}
	}
	*field = nil
}

// block keeps the limits of package consensus.
func (m maker) block() *pb.Block {
	b := filled[pb.Block](m.style(MaxSeats))
	padTo(m.upTo(MaxConsensusBlockBytes), b, &b.Header.Execution.AppHash)
	return b
}

func (m maker) certificate() *pb.Certificate {
	c := filled[pb.Certificate](m.style(MaxSeats))
	if len(c.Listed) > 0 {
		c.Listed[0].Signature = zeros[:m.upTo(MaxSignatureBytes)] // all entries are this one
	}
	return c
}

func (m maker) proof() *pb.FinalityProof {
	p := filled[pb.FinalityProof](m.style(MaxSeats))
	p.Header, p.Child, p.Certificate = m.block().Header, m.block().Header, m.certificate()
	return p
}

// evidence returns the first that passes, from longer lists to shorter.
func (m maker) evidence() *pb.Evidence {
	s, size := m.style(2*MaxSeats), m.upTo(MaxEvidenceBytes)
	for ; ; s.entries = s.entries * 7 / 8 {
		ev := filled[pb.Evidence](s)
		if padTo(size, ev, &ev.FirstSignature); CheckEvidence(ev) == nil {
			return ev
		}
	}
}

func (m maker) commit() *types.ExtendedCommit {
	validators := max(1, m.upTo([]int{31, 32, MaxSeats, MaxCommitSigners}[m.IntN(4)]))
	signed := types.ExtendedCommitSig{
		CommitSig: types.CommitSig{
			BlockIDFlag: types.BlockIDFlagCommit, ValidatorAddress: zeros[:20], Timestamp: time.Unix(-1, 999_999_999).UTC(),
			Signature: zeros[:m.upTo(MaxSignatureBytes)],
		},
		Extension: zeros[:m.upTo(MaxExtensionBytes(validators))], ExtensionSignature: zeros[:m.upTo(MaxSignatureBytes)],
	}
	signatures := slices.Repeat([]types.ExtendedCommitSig{signed}, validators)
	for i := range m.upTo(validators) * m.IntN(2) {
		signatures[i] = types.NewExtendedCommitSigAbsent()
	}
	id := types.BlockID{Hash: zeros[:32], PartSetHeader: types.PartSetHeader{Total: 1, Hash: zeros[:32]}}
	return &types.ExtendedCommit{Height: 1 << 62, Round: 1 << 30, BlockID: id, ExtendedSignatures: signatures}
}

// frame has the evidence with the most messages for its bytes: a light client attack with absent signatures.
func (m maker) frame() *cmtproto.Block {
	absent := types.NewCommitSigAbsent()
	commitOf := func(count int) *cmtproto.Commit {
		return &cmtproto.Commit{BlockID: cmtproto.BlockID{Hash: zeros[:32]}, Signatures: slices.Repeat([]cmtproto.CommitSig{*absent.ToProto()}, count)}
	}
	attack := cmtproto.Evidence{Sum: &cmtproto.Evidence_LightClientAttackEvidence{LightClientAttackEvidence: &cmtproto.LightClientAttackEvidence{
		ConflictingBlock: &cmtproto.LightBlock{SignedHeader: &cmtproto.SignedHeader{
			Header: &cmtproto.Header{ValidatorsHash: zeros[:32], ProposerAddress: zeros[:20]}, Commit: commitOf(m.upTo(types.MaxVotesCount)),
		}},
	}}}
	pieces := m.upTo(MaxCometEvidenceBytes / fieldBytes(attack.Size()))
	return &cmtproto.Block{
		LastCommit: commitOf(m.upTo(types.MaxVotesCount)),
		Evidence:   cmtproto.EvidenceList{Evidence: slices.Repeat([]cmtproto.Evidence{attack}, pieces)},
	}
}

// payload is built as a leader builds one: TrimTxs takes from more than there is room for.
func (m maker) payload() *pb.Payload {
	p := &pb.Payload{}
	p.Frame, _ = m.frame().Marshal()
	charge := filled[pb.Charge](style{length: 32, number: -1})
	charge.Evidence = m.evidence()
	p.Charges = slices.Repeat([]*pb.Charge{charge}, m.upTo(MaxCharges))
	room := m.upTo(MaxBlockBytes - len(p.Frame))
	offered := slices.Repeat([][]byte{zeros[:m.IntN(2)]}, m.upTo(MaxTxs+1))
	if rest := room - 3*len(offered) - 8; rest > 0 && len(offered) > 0 {
		offered[0] = zeros[:rest]
	}
	p.Txs = TrimTxs(offered, int64(room))
	return p
}

func consensusPacket(m *pb.Message) *nodepb.Packet {
	return &nodepb.Packet{Sum: &nodepb.Packet_Consensus{Consensus: m}}
}

func chainPacket(entries []*pb.ChainEntry) *nodepb.Packet {
	return consensusPacket(&pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: entries, Id: 1 << 63}}})
}

func proposalPacket(b *pb.Block, attachment []byte) *nodepb.Packet {
	return consensusPacket(&pb.Message{Sum: &pb.Message_Proposal{Proposal: &pb.Proposal{
		Round: 1 << 31, Block: b, Signature: zeros[:MaxSignatureBytes], Attachment: attachment,
	}}})
}
