package crypto

import (
	"errors"
	"fmt"
	"io"
)

// Band names a choice of the DKG's public matrix.
type Band string

const (
	// Exact makes Shamir shares: any N-F of them sign.
	Exact Band = "exact"
	// Sparse makes smaller dealings, but signing may take more than N-F shares.
	Sparse Band = "sparse"
)

// maxMembers is the largest committee. Its messages still fit MaxContributionBytes.
const maxMembers = 2048

// DKGConfig describes one epoch's DKG. Seat, Secrets and Rand are the node's
// own; all nodes must agree on the rest.
type DKGConfig struct {
	Curve Curve
	Band  Band
	// Context is unique to the chain and the epoch. Every proof and cipher is
	// bound to it.
	Context []byte
	// Seed comes from the beacon, and shuffles the members.
	Seed []byte
	// N members, from 1 to 2,048, get a key with threshold N-F.
	// F is (N-1)/4 or (N-1)/3.
	N, F int
	// Allotment deals the shares by stake, to N seats. If it is nil or even, each
	// seat gets one. Otherwise the DKG is weighted, and Band and F play no part.
	Allotment *Allotment
	// Seat is this member's, or -1 for an observer. An observer learns the
	// public outcome, sends nothing, and needs neither Secrets nor Rand.
	Seat int
	// CarriedKeys holds for each seat the encryption key that it published in
	// an earlier epoch, or nil. It may be empty if there are none.
	CarriedKeys [][]byte
	// Secrets are this member's encryption secrets. The first is fresh and gets
	// published, so it must be on disk by now. The others are older ones that
	// its key on the chain may belong to.
	Secrets [][]byte
	// Rand is read once, by NewDKG.
	Rand io.Reader
}

const observer = -1

func (c DKGConfig) weighted() bool { return c.Allotment != nil && !c.Allotment.even }

func (c DKGConfig) validate() error {
	switch {
	case c.N < 1 || c.N > maxMembers:
		return fmt.Errorf("committee has %d members, want 1 to %d", c.N, maxMembers)
	case c.Allotment != nil && len(c.Allotment.shares) != c.N:
		return fmt.Errorf("got an allotment of %d seats for %d members", len(c.Allotment.shares), c.N)
	case !c.weighted() && c.Allotment != nil && c.Allotment.threshold != c.N-c.F:
		return fmt.Errorf("the allotment's threshold is %d, not %d less %d", c.Allotment.threshold, c.N, c.F)
	case !c.weighted() && c.F != (c.N-1)/4 && c.F != (c.N-1)/3:
		return fmt.Errorf("%d members tolerate %d or %d faults, not %d", c.N, (c.N-1)/4, (c.N-1)/3, c.F)
	case c.Seat < observer || c.Seat >= c.N:
		return fmt.Errorf("seat %d is outside a committee of %d", c.Seat, c.N)
	case len(c.Context) == 0:
		return errors.New("context is empty")
	case len(c.CarriedKeys) != 0 && len(c.CarriedKeys) != c.N:
		return fmt.Errorf("got %d carried keys for %d members", len(c.CarriedKeys), c.N)
	case c.Seat != observer && len(c.Secrets) == 0:
		return errors.New("a member needs an encryption secret")
	case c.Seat != observer && c.Rand == nil:
		return errors.New("a member needs a source of randomness")
	}
	return nil
}
