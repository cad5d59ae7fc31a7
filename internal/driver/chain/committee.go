package chain

import (
	"bytes"
	"slices"

	"github.com/cometbft/cometbft/types"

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

// SameSeats reports whether two committees agree in all but encryption keys.
func SameSeats(a, b []*pb.Member) bool {
	return slices.EqualFunc(a, b, func(x, y *pb.Member) bool {
		return bytes.Equal(x.Address, y.Address) && x.KeyType == y.KeyType && bytes.Equal(x.Key, y.Key) && x.Power == y.Power
	})
}

// SameMembers reports whether two committees seat the same validators, whatever their power and order.
func SameMembers(a, b []*pb.Member) bool {
	seated := make(map[string]bool, len(a))
	for _, m := range a {
		seated[string(m.Address)] = true
	}
	return len(a) == len(b) && !slices.ContainsFunc(b, func(m *pb.Member) bool { return !seated[string(m.Address)] })
}

// StallingStake returns the least power, and its share of the set's, that holds
// f+1 seats and so can stall the chain.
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
