package charges

import (
	"math"
	"time"

	"github.com/cometbft/cometbft/crypto/tmhash"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// mirrorRound marks a mirror among CometBFT's own evidence.
const mirrorRound = math.MaxInt32

// Mirrors gives charges the shape of CometBFT's duplicate-vote evidence, so that
// the stored block alone yields the same Misbehavior on replay, under either
// engine. The signatures are the offender's own, but over LinSBFT's messages.
func Mirrors(charges []*pb.Charge) types.EvidenceList {
	var list types.EvidenceList
	for _, c := range charges {
		vote := func(hash, signature []byte) *types.Vote {
			// CometBFT v0.38.21 reads no signature above 64 bytes. The charge keeps the authorisation.
			if d := consensus.Delegated(signature); d != nil {
				signature = d.Signature
			}
			return &types.Vote{
				Type: cmtproto.PrevoteType, Height: c.Height, Round: mirrorRound, Timestamp: time.Unix(0, c.Time).UTC(),
				BlockID:          types.BlockID{Hash: hash, PartSetHeader: types.PartSetHeader{Total: 1, Hash: c.Fault}},
				ValidatorAddress: c.Validator, Signature: signature,
			}
		}
		ev := c.Evidence
		a, b := vote(ev.FirstHash, ev.FirstSignature), vote(ev.SecondHash, ev.SecondSignature)
		if len(ev.SecondHash) == 0 {
			b = vote(tmhash.Sum(ev.FirstHash), ev.FirstSignature) // one message is the whole fault
		}
		if a.BlockID.Key() > b.BlockID.Key() {
			a, b = b, a
		}
		list = append(list, &types.DuplicateVoteEvidence{
			VoteA: a, VoteB: b, TotalVotingPower: c.TotalPower, ValidatorPower: c.Power, Timestamp: a.Timestamp,
		})
	}
	return list
}

// mirrored returns the fault, validator and height that a mirror stands for, or nil for CometBFT's own
// evidence. A validator can give its own double vote a mirror's shape, and name any fault in it.
func mirrored(ev types.Evidence) *pb.Charge {
	if d, ok := ev.(*types.DuplicateVoteEvidence); ok && d.VoteA.Round == mirrorRound {
		return &pb.Charge{Fault: d.VoteA.BlockID.PartSetHeader.Hash, Validator: d.VoteA.ValidatorAddress, Height: d.VoteA.Height}
	}
	return nil
}
