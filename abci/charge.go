package abci

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cometbft/cometbft/crypto/tmhash"
	"github.com/cometbft/cometbft/evidence"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

var (
	errExpired = errors.New("the evidence has expired")
	errUnripe  = errors.New("the evidence's height is not executed yet")
)

// mirrorRound marks a mirror among CometBFT's own evidence.
const mirrorRound = math.MaxInt32

// chargeFor verifies evidence and works out what the application is told: the
// ABCI height during which the fault fell, that block's time, and the power then.
func (d *Driver) chargeFor(ledger Ledger, p *Progress, ev *pb.Evidence) (*pb.Charge, error) {
	if ev.Height > ledger.Height() {
		return nil, errUnripe
	}
	epoch, err := ledger.Epoch(ev.Epoch)
	if err != nil || epoch == nil {
		return nil, errors.Join(fmt.Errorf("epoch %d is unknown", ev.Epoch), err)
	}
	if err := epoch.VerifyEvidence(ev); err != nil {
		return nil, err
	}
	height, err := faultHeight(ledger, epoch, ev)
	if err != nil {
		return nil, err
	}
	if height > p.Height {
		return nil, errUnripe
	}
	address := epoch.Committee()[ev.Seat].Address
	// In pipelined mode a member may have left the application's set since the epoch began.
	for _, height := range []int64{height, epoch.StartHeight()} {
		meta := d.cfg.Blocks.LoadBlockMeta(height)
		if meta == nil || evidence.IsEvidenceExpired(p.Height, p.State.LastBlockTime, height, meta.Header.Time, p.State.ConsensusParams.Evidence) {
			break
		}
		set, err := d.cfg.States.LoadValidators(height)
		if err != nil {
			return nil, err
		}
		if _, validator := set.GetByAddress(address); validator != nil {
			return &pb.Charge{
				Evidence: ev, Fault: faultKey(p.Origin, ev), Validator: address, Power: validator.VotingPower,
				TotalPower: set.TotalVotingPower(), Height: height, Time: meta.Header.Time.UnixNano(),
			}, nil
		}
	}
	return nil, errExpired
}

func faultHeight(ledger Ledger, epoch *consensus.Epoch, ev *pb.Evidence) (int64, error) {
	next, err := ledger.Epoch(ev.Epoch + 1)
	if err != nil {
		return 0, err
	}
	if next != nil && ev.Height >= next.Opening().Height {
		return next.Opening().PayloadHeight, nil
	}
	header, err := ledger.Header(ev.Height)
	if err != nil {
		return 0, errors.Join(errExpired, err)
	}
	return max(header.PayloadHeight, epoch.StartHeight()), nil
}

// mirrors gives charges the shape of CometBFT's duplicate-vote evidence, so that
// the stored block alone yields the same Misbehavior on replay, under either
// engine. The signatures are the offender's own, but over LinSBFT's messages.
func mirrors(charges []*pb.Charge) types.EvidenceList {
	var list types.EvidenceList
	for _, c := range charges {
		vote := func(hash, signature []byte) *types.Vote {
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

// mirroredFault returns the fault that a mirror stands for, or nil for CometBFT's own evidence.
func mirroredFault(ev types.Evidence) []byte {
	if d, ok := ev.(*types.DuplicateVoteEvidence); ok && d.VoteA.Round == mirrorRound {
		return d.VoteA.BlockID.PartSetHeader.Hash
	}
	return nil
}
