package charges

import (
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/evidence"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

var (
	errExpired = errors.New("the evidence has expired")
	errUnripe  = errors.New("the evidence's height is not executed yet")
)

// chargeFor verifies evidence and works out what the application is told: the
// ABCI height during which the fault fell, that block's time, and the power then.
func (e *Pool) chargeFor(ledger chain.Ledger, p *chain.Progress, ev *pb.Evidence) (*pb.Charge, error) {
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
		meta := e.cfg.Blocks.LoadBlockMeta(height)
		if meta == nil || evidence.IsEvidenceExpired(p.Height, p.State.LastBlockTime, height, meta.Header.Time, p.State.ConsensusParams.Evidence) {
			break
		}
		set, err := e.cfg.States.LoadValidators(height)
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

func faultHeight(ledger chain.Ledger, epoch *consensus.Epoch, ev *pb.Evidence) (int64, error) {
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
