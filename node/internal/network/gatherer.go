package network

import (
	"slices"
)

const (
	// groupSize is the least number of validators that share a gatherer. It bounds what one carries for the others.
	groupSize = 16
	// minGroups keeps a small committee, where a broadcast is cheap, from paying a hop.
	minGroups = 2
	// minGatherRate is the uplink, in bytes per second, below which one node should not send for a group.
	minGatherRate = 10_000_000
)

// Gatherer returns the validator that broadcasts lone transactions for this node's group in a turn.
// It reports false if this node should broadcast its own.
func (n *Network) Gatherer(turn uint64) (Address, bool) {
	// The others' links are taken to be like this node's.
	if rate := n.uplink.currentRate(); rate != 0 && rate < minGatherRate {
		return Address{}, false
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	group := groupOf(n.table.members, n.self)
	if len(group) == 0 {
		return Address{}, false
	}
	gatherer := group[turn%uint64(len(group))]
	return gatherer, gatherer != n.self && len(n.table.direct(gatherer)) > 0
}

// groupOf cuts sorted members into even groups, and returns the one that holds member, or nil.
func groupOf(members []Address, member Address) []Address {
	index, found := slices.BinarySearchFunc(members, member, compareAddresses)
	groups := len(members) / groupSize
	if !found || groups < minGroups {
		return nil
	}
	start := func(group int) int { return (group*len(members) + groups - 1) / groups }
	group := index * groups / len(members)
	return members[start(group):start(group+1)]
}

func compareAddresses(a, b Address) int { return slices.Compare(a[:], b[:]) }
