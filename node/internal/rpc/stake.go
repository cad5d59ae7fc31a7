package rpc

import (
	"slices"

	"github.com/cometbft/cometbft/p2p"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
)

// status is CometBFT's /status with one more field, which is absent during state sync.
type status struct {
	NodeInfo      p2p.DefaultNodeInfo     `json:"node_info"`
	SyncInfo      coretypes.SyncInfo      `json:"sync_info"`
	ValidatorInfo coretypes.ValidatorInfo `json:"validator_info"`
	LinSBFT       *rpcresult.Standing     `json:"linsbft,omitempty"`
}

func (s *Server) status(ctx *rpctypes.Context) (*status, error) {
	comet, err := s.env.Status(ctx)
	if err != nil {
		return nil, err
	}
	result := &status{NodeInfo: comet.NodeInfo, SyncInfo: comet.SyncInfo, ValidatorInfo: comet.ValidatorInfo}
	if v := s.engine.View(); v != nil {
		result.LinSBFT = &rpcresult.Standing{
			Epoch: v.Epoch.Number(), Rules: rulesOf(v.Epoch), TotalPower: v.Quorum.Total(), NeededPower: v.Quorum.Needed(),
		}
		if seat := v.Epoch.Seat(s.env.PubKey.Address()); seat >= 0 {
			result.LinSBFT.VotingPower, result.LinSBFT.Shares = v.Quorum.Power(seat), sharesOf(v.Epoch, seat)
		}
	}
	return result, nil
}

func rulesOf(epoch *consensus.Epoch) rpcresult.Rules {
	rules := epoch.Rules()
	shown := rpcresult.Rules{
		Version: rules.Version, Voting: home.VotingStake, LeaderWeighting: home.WeightStake, Certificates: rpcresult.Form(!rules.ListedOnly),
	}
	if rules.BySeats {
		shown.Voting = home.VotingSeats
	}
	if rules.EvenLeaders {
		shown.LeaderWeighting = home.WeightEven
	}
	return shown
}

func sharesOf(epoch *consensus.Epoch, seat int) int {
	if epoch.Rules().ListedOnly {
		return 0
	}
	return epoch.Shares().Shares(seat)
}

func powersOf(epoch *consensus.Epoch, quorum consensus.Quorum) []int64 {
	powers := make([]int64, len(epoch.Committee()))
	for seat := range powers {
		powers[seat] = quorum.Power(seat)
	}
	return powers
}

// fewestSeats returns the size of the smallest quorum, which is n-f where all votes weigh the same.
func fewestSeats(epoch *consensus.Epoch, quorum consensus.Quorum) (seats int) {
	powers := powersOf(epoch, quorum)
	slices.Sort(powers)
	for held := int64(0); held < quorum.Needed(); seats++ {
		held += powers[len(powers)-1-seats]
	}
	return seats
}
