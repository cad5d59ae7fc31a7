package schedule

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// A closing block that too few want costs a round. So after a node has tried one, or seen
// one tried, it waits, and twice as long after each try of its own.
const (
	firstRetry = 10 * time.Minute
	lastRetry  = 8 * time.Hour
)

// Closer decides when an epoch closes, and under which rules the next one runs. An epoch closes
// when it is over, when a member has a new voting key, when it is of version 1, or when a quorum wants
// other rules. In the last two cases it first takes one payload, so that no two epochs start at one ABCI height.
//
// It is safe for concurrent use.
type Closer struct {
	// Offers may be nil. Set it before use.
	Offers Offers

	bounds *Bounds
	// upgrade and wanted are zero for a node that leaves the rules as they are.
	upgrade, wanted pb.Rules

	mu      sync.Mutex
	retryAt time.Time
	wait    time.Duration
}

// NewCloser takes the genesis file's rules, and whether this node wants listed certificates only.
func NewCloser(bounds *Bounds, rules pb.Rules, wantListed bool) *Closer {
	wanted := rules
	wanted.ListedOnly = rules.ListedOnly || wantListed && !bounds.Pipelined
	return &Closer{bounds: bounds, upgrade: rules, wanted: wanted, wait: firstRetry}
}

// change returns the rules that this node would have in place of an epoch's, if any. The
// upgrade ignores what each node wants, so that no difference between them can hold it up.
func (c *Closer) change(epoch *consensus.Epoch) (pb.Rules, bool) {
	rules := c.wanted
	if epoch.Version() == consensus.Version {
		rules = c.upgrade
	}
	return rules, rules.Version > consensus.Version && rules != epoch.Rules()
}

// upgrading reports whether the epoch is of version 1, and is to end as soon as it may.
func (c *Closer) upgrading(b *chain.Branch) bool {
	_, differs := c.change(b.Epoch)
	return differs && b.Epoch.Version() == consensus.Version
}

// begun reports whether the epoch has a payload.
func begun(b *chain.Branch) bool { return b.Tip.PayloadHeight > b.Epoch.Opening().PayloadHeight }

// settled holds once the epoch's last payload is final and executed, which fixes the next committee.
func settled(b *chain.Branch, p *chain.Progress) bool {
	return len(b.Tip.PayloadHash) == 0 && p.Height == b.Tip.PayloadHeight
}

// ending reports whether every honest leader would now close the epoch sooner than add a payload.
func (c *Closer) ending(b *chain.Branch, p *chain.Progress) bool {
	return c.bounds.EpochOver(b, p) || c.upgrading(b) && begun(b) || c.rekeying(b, p)
}

// Close returns the committee and rules of this leader's closing block, or no committee
// if the block is not to close the epoch. Nil rules keep the epoch's.
func (c *Closer) Close(now time.Time, b *chain.Branch, p *chain.Progress) ([]*pb.Member, *pb.Rules) {
	if !settled(b, p) {
		return nil, nil
	}
	if rules, differs := c.change(b.Epoch); differs && begun(b) && (c.upgrading(b) || c.try(now)) {
		return c.committee(b, rules, p), &rules
	}
	if c.bounds.EpochOver(b, p) || c.rekeying(b, p) {
		return c.committee(b, b.Epoch.Rules(), p), nil
	}
	return nil, nil
}

// try reports whether a change of rules may be proposed now, and takes it that it will be.
func (c *Closer) try(now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now.Before(c.retryAt) {
		return false
	}
	c.retryAt, c.wait = now.Add(c.wait), min(2*c.wait, lastRetry)
	return true
}

func (c *Closer) sawTry(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if at := now.Add(firstRetry); at.After(c.retryAt) {
		c.retryAt = at
	}
}

// Judge says why a voter refuses a closing block, if it does.
func (c *Closer) Judge(now time.Time, b *chain.Branch, p *chain.Progress, header *pb.Header) error {
	rules, differs := c.change(b.Epoch)
	switch current := b.Epoch.Opening().NextRules; {
	case sameRules(header.NextRules, current):
		if rules = b.Epoch.Rules(); !settled(b, p) || !c.bounds.EpochOver(b, p) && !rekeys(b, header.NextCommittee) {
			return errors.New("the epoch is not over")
		}
	case !differs || !sameRules(header.NextRules, &rules):
		return fmt.Errorf("this node does not want the rules {%v}", header.NextRules)
	case !settled(b, p) || !begun(b):
		return errors.New("the epoch cannot close here")
	case !c.upgrading(b):
		c.sawTry(now)
	}
	if !chain.SameSeats(header.NextCommittee, c.bounds.Committee(rules, p)) {
		return errors.New("the next committee is not the application's")
	}
	return nil
}

func sameRules(a, b *pb.Rules) bool { return a == b || a != nil && b != nil && *a == *b }
