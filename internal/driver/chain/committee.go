package chain

import (
	"bytes"
	"slices"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Committee seats the most powerful validators of a set, without their encryption keys.
func Committee(set *types.ValidatorSet, maxValidators int) []*pb.Member {
	// A validator set is ordered by power, then by address.
	top := set.Validators[:min(maxValidators, len(set.Validators))]
	members := make([]*pb.Member, len(top))
	for seat, v := range top {
		members[seat] = &pb.Member{Address: v.Address, KeyType: v.PubKey.Type(), Key: v.PubKey.Bytes(), Power: v.VotingPower}
	}
	return members
}

// MaxSeats returns how many validators have a seat under the rules. From version 2,
// compatible mode seats all that it can, since CometBFT's commits count all stake.
func MaxSeats(rules pb.Rules, pipelined bool, maxValidators int) int {
	if rules.Version > consensus.Version && !pipelined {
		return consensus.MaxCommittee
	}
	return maxValidators
}

// CommitteeUnder is [Committee] for an epoch under the given rules.
func CommitteeUnder(rules pb.Rules, pipelined bool, set *types.ValidatorSet, maxValidators int) []*pb.Member {
	return Committee(set, MaxSeats(rules, pipelined, maxValidators))
}

// SameSeats reports whether two committees agree in all but encryption and voting keys.
func SameSeats(a, b []*pb.Member) bool {
	return slices.EqualFunc(a, b, func(x, y *pb.Member) bool {
		return bytes.Equal(x.Address, y.Address) && x.KeyType == y.KeyType && bytes.Equal(x.Key, y.Key) && x.Power == y.Power
	})
}

// PowersBySeat returns the power that a set gives each member of a committee, or nil
// unless the members are just those who would take up to so many seats.
func PowersBySeat(committee []*pb.Member, set *types.ValidatorSet, maxSeats int) []int64 {
	top := set.Validators[:min(maxSeats, len(set.Validators))]
	if len(top) != len(committee) {
		return nil
	}
	held := make(map[string]int64, len(top))
	for _, v := range top {
		held[string(v.Address)] = v.VotingPower
	}
	powers := make([]int64, len(committee))
	for seat, m := range committee {
		if powers[seat] = held[string(m.Address)]; powers[seat] == 0 {
			return nil
		}
	}
	return powers
}

// StallingStake returns the least power, and its share of the set's, that holds
// f+1 seats and so can stall a chain that counts seats.
func StallingStake(set *types.ValidatorSet, committee []*pb.Member, faults int) (power int64, share float64) {
	powers := make([]int64, len(committee))
	for i, m := range committee {
		powers[i] = m.Power
	}
	slices.Sort(powers)
	for _, p := range powers[:faults+1] {
		power += p
	}
	return power, float64(power) / float64(set.TotalVotingPower())
}
