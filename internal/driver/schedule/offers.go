package schedule

import (
	"bytes"
	"slices"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Offers holds the voting keys that members want on the chain.
type Offers interface {
	HasOffers() bool
	// Offered returns a key that the epoch's closing block may name, or nil.
	Offered(epoch *consensus.Epoch, address []byte) *pb.VotingKey
}

// committee returns the next committee, with the voting keys that its members have offered.
func (c *Closer) committee(b *chain.Branch, rules pb.Rules, p *chain.Progress) []*pb.Member {
	members := c.bounds.Committee(rules, p)
	if c.Offers != nil {
		for _, m := range members {
			if key := c.Offers.Offered(b.Epoch, m.Address); consensus.VotingKeyIsDue(key, b.Tip.PayloadHeight, b.Tip.Time) {
				m.VotingKey = key
			}
		}
	}
	return members
}

// rekeying reports whether this node knows of an offer for which the epoch may close.
func (c *Closer) rekeying(b *chain.Branch, p *chain.Progress) bool {
	return c.Offers != nil && c.Offers.HasOffers() && mayRekey(b) && rekeys(b, c.committee(b, b.Epoch.Rules(), p))
}

func mayRekey(b *chain.Branch) bool {
	return b.Tip.PayloadHeight-b.Epoch.Opening().PayloadHeight >= rekeyAfter
}

// rekeys reports whether a committee's voting keys are reason enough to close the epoch. The machine checks the keys.
func rekeys(b *chain.Branch, next []*pb.Member) bool {
	return mayRekey(b) && slices.ContainsFunc(next, func(m *pb.Member) bool {
		if len(m.VotingKey.GetKey()) == 0 {
			return false
		}
		seat := b.Epoch.Seat(m.Address)
		return seat >= 0 && !bytes.Equal(m.VotingKey.Key, b.Epoch.VotingKey(seat).Key)
	})
}
