package consensus

import (
	"testing"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func TestTheFirstRoundsHaveDifferentCollectors(t *testing.T) {
	var committee []*pb.Member
	for seat := range byte(5) {
		key := ed25519.GenPrivKeyFromSecret([]byte{seat}).PubKey()
		committee = append(committee, &pb.Member{Address: key.Address(), KeyType: key.Type(), Key: key.Bytes(), Power: 1 << (4 * seat)})
	}
	for _, byStake := range []bool{false, true} {
		epoch, err := NewEpoch(Chain{FaultModel: Changing, ByStake: byStake, Scheme: BLS{}}, Origin(committee, 0, 0, nil))
		require.NoError(t, err)
		for i := range byte(100) {
			parent := &pb.Header{Epoch: 1, Seed: crypto.Keccak([]byte{i}), PassedOver: []*pb.PassedOver{{Seat: 2}}}
			var drawn []int
			for round := range uint32(4) {
				drawn = append(drawn, epoch.Collector(parent, round))
			}
			require.ElementsMatch(t, []int{0, 1, 3, 4}, drawn)
			require.NotEqual(t, -1, epoch.Collector(parent, openingRound))
		}
	}
}
