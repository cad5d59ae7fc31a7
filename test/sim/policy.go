package sim

import (
	"encoding/binary"
	"time"

	"github.com/linsbft/linsbft/consensus"
)

// due says whether the node wants a block on its tip, or else when it will.
func (n *Node) due(s consensus.Status) (bool, time.Time) {
	if s.Tip.PayloadHeight != n.payloadHeight {
		n.payloadHeight, n.payloadAt = s.Tip.PayloadHeight, n.now()
	}
	switch {
	case len(s.Tip.PayloadHash) > 0 || s.NeedsKey || n.epochOver(s) || n.payloadDue(s):
		return true, time.Time{}
	case n.Idle:
		return false, time.Time{}
	default:
		return false, n.payloadAt.Add(n.world.Pace)
	}
}

func (n *Node) epochOver(s consensus.Status) bool {
	length := n.world.EpochLength
	return length > 0 && s.Tip.PayloadHeight >= s.Epoch.StartHeight()+length-1
}

func (n *Node) payloadDue(s consensus.Status) bool {
	return !n.Idle && !n.epochOver(s) && n.now().Sub(n.payloadAt) >= n.world.Pace &&
		(!n.world.OneAtATime || len(s.Tip.PayloadHash) == 0)
}

func (n *Node) content(s consensus.Status) consensus.Content {
	switch {
	case n.payloadDue(s) && (!n.world.Hesitant || n.world.Rand.IntN(3) > 0):
		hash := binary.BigEndian.AppendUint64(make([]byte, 24, 32), n.world.Rand.Uint64())
		return consensus.Content{PayloadHash: hash, PowerChanges: n.world.swing(s)}
	case n.epochOver(s) && len(s.Tip.PayloadHash) == 0:
		content := consensus.Content{NextCommittee: n.world.committee(s.Epoch.Number() + 1)}
		if n.world.Upgrades {
			content.NextRules = n.world.rules()
		}
		return content
	default:
		return consensus.Content{}
	}
}
