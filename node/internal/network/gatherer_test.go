package network

import (
	"slices"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

func TestMembersAgreeOnTheirGroups(t *testing.T) {
	var members []Address
	for i := range 200 {
		members = append(members, Address{byte(i)})
		for _, member := range members {
			group := groupOf(members, member)
			if len(members) < minGroups*groupSize {
				require.Nil(t, group)
				continue
			}
			if !slices.Contains(group, member) || len(group) < groupSize || len(group) > groupSize*3/2 || groupOf(members, group[0])[0] != group[0] {
				require.Failf(t, "a bad group", "%d members: %x has %x", len(members), member[0], group)
			}
		}
	}
	require.Nil(t, groupOf(members, Address{255}))
}

func TestGathererIsADirectPeerOnAQuickLink(t *testing.T) {
	var keys []crypto.PubKey
	for range minGroups * groupSize {
		keys = append(keys, ed25519.GenPrivKey().PubKey())
	}
	n := &Network{self: Address(keys[0].Address())}
	n.table = newTable(n.self)
	n.table.setValidators(keys, time.Now())
	group := groupOf(n.table.members, n.self)
	turn := (slices.Index(group, n.self) + 1) % groupSize
	l := newLink("gatherer")
	l.announcement, l.validator = &pb.Announcement{}, group[turn]
	n.table.add(l, time.Now())
	for other := range groupSize {
		gatherer, ok := n.Gatherer(uint64(other))
		require.Equal(t, group[other], gatherer)
		require.Equal(t, other == turn, ok)
	}
	n.uplink.stated = 1_000_000
	_, ok := n.Gatherer(uint64(turn))
	require.False(t, ok)
}
