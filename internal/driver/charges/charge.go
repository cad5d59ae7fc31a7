package charges

import (
	"errors"
	"fmt"
	"time"

	"github.com/cometbft/cometbft/evidence"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

var (
	errExpired = errors.New("the evidence has expired")
	errCharged = errors.New("the fault has been charged before")
	errUnripe  = errors.New("the evidence's height is not executed yet")
)

func epochOf(ledger chain.Ledger, ev *pb.Evidence) (*consensus.Epoch, error) {
	epoch, err := ledger.Epoch(ev.Epoch)
	if err != nil || epoch == nil {
		return nil, errors.Join(fmt.Errorf("epoch %d is unknown", ev.Epoch), err)
	}
	return epoch, nil
}

// chargeFor works out what the application is told of true evidence: the
// ABCI height during which the fault fell, that block's time, and the power then.
func (e *Pool) chargeFor(ledger chain.Ledger, p *chain.Progress, ev *pb.Evidence) (*pb.Charge, error) {
	final := ledger.Height() // read first: the epoch must be at least this new
	epoch, err := epochOf(ledger, ev)
	if err != nil {
		return nil, err
	}
	height, err := e.faultHeight(ledger, final, epoch, ev)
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
		if meta == nil || Expired(p, height, meta.Header.Time) {
			break
		}
		set, err := e.cfg.States.LoadValidators(height)
		if err != nil {
			return nil, err
		}
		if _, validator := set.GetByAddress(address); validator != nil {
			if ev.Height > final {
				return nil, errUnripe
			}
			return &pb.Charge{
				Evidence: ev, Fault: faultKey(p.Origin, ev), Validator: address, Power: validator.VotingPower,
				TotalPower: set.TotalVotingPower(), Height: height, Time: meta.Header.Time.UnixNano(),
			}, nil
		}
	}
	return nil, errExpired
}

// owed returns the charge that an accusation still calls for. Any error but errUnripe is for good.
func (e *Pool) owed(ledger chain.Ledger, p *chain.Progress, a *accusation) (*pb.Charge, error) {
	if a.origin != origin.Of(p) || !fitsAlone(p.State, a.evidence) {
		return nil, errors.New("no block of this chain can hold the evidence")
	}
	charge := a.charge.Load()
	if charge == nil || charge.Height > p.Height {
		var err error
		if charge, err = e.chargeFor(ledger, p, a.evidence); err != nil {
			return nil, err
		}
		a.charge.Store(charge)
	}
	if Expired(p, charge.Height, time.Unix(0, charge.Time)) {
		return nil, errExpired
	}
	if done, _ := e.charged(charge); done { // if the disk fails, Pick leaves it out
		return nil, errCharged
	}
	return new(*charge), nil
}

// Expired reports whether evidence of a block's height and time is too old to follow p.
func Expired(p *chain.Progress, height int64, at time.Time) bool {
	return evidence.IsEvidenceExpired(p.Height, p.State.LastBlockTime, height, at, p.State.ConsensusParams.Evidence)
}

// aging reports whether evidence is past half its life. It does not verify it.
func (e *Pool) aging(ledger chain.Ledger, p *chain.Progress, ev *pb.Evidence) bool {
	final := ledger.Height()
	epoch, err := ledger.Epoch(ev.Epoch)
	if err != nil || epoch == nil {
		return true
	}
	height, err := e.faultHeight(ledger, final, epoch, ev)
	if err != nil || height > p.Height {
		return errors.Is(err, errExpired)
	}
	half := p.State.ConsensusParams.Evidence
	half.MaxAgeNumBlocks, half.MaxAgeDuration = half.MaxAgeNumBlocks/2, half.MaxAgeDuration/2
	meta := e.cfg.Blocks.LoadBlockMeta(height)
	return meta == nil || evidence.IsEvidenceExpired(p.Height, p.State.LastBlockTime, height, meta.Header.Time, half)
}

// faultHeight returns the ABCI height during which a fault fell. A fault after its epoch's end falls at that end.
func (e *Pool) faultHeight(ledger chain.Ledger, final uint64, epoch *consensus.Epoch, ev *pb.Evidence) (int64, error) {
	next, err := ledger.Epoch(ev.Epoch + 1)
	if err != nil {
		return 0, err
	}
	if next != nil && ev.Height >= next.Opening().Height {
		return next.Opening().PayloadHeight, nil
	}
	if ev.Height > final {
		return 0, errUnripe
	}
	header, err := ledger.Header(ev.Height)
	if err == nil {
		return max(header.PayloadHeight, epoch.StartHeight()), nil
	}
	var height int64
	if next != nil { // only an epoch that has ended is pruned
		height, err = e.carriedBy(ev.Height, epoch.StartHeight(), next.Opening().PayloadHeight)
	}
	if err != nil {
		return 0, errors.Join(errExpired, err)
	}
	return height, nil
}
