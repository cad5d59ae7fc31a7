package plan

import (
	"fmt"
	"slices"
	"strings"
)

// Variant is a set of departures from the base settings.
type Variant uint

// The departures.
const (
	NoBroadcast Variant = 1 << iota
	ThinMesh
	LibP2P
	SlowTimers
	SmallWindow
	LargeWindow
	SixPeers
	LongFlush
	AdaptiveSync
	// KnownUplink tells LinSBFT the link's speed. CometBFT has no such setting for all peers together.
	KnownUplink
)

// BaseName names the variant without departures.
const BaseName = "base"

const windowFactor = 4

var variantNames = []string{
	"no-broadcast", "thin-mesh", "libp2p", "slow-timers", "small-window", "large-window",
	"six-peers", "long-flush", "adaptive-sync", "known-uplink",
}

// Has reports whether v includes the departure.
func (v Variant) Has(departure Variant) bool { return v&departure != 0 }

// Window returns the transactions in flight under v, given the case's.
func (v Variant) Window(base int) int {
	if v.Has(LargeWindow) {
		base *= windowFactor
	}
	if v.Has(SmallWindow) {
		base = (base + windowFactor - 1) / windowFactor
	}
	return base
}

func (v Variant) String() string {
	var names []string
	for bit, name := range variantNames {
		if v.Has(1 << bit) {
			names = append(names, name)
		}
	}
	if names == nil {
		return BaseName
	}
	return strings.Join(names, "+")
}

// ParseVariant reads what String writes.
func ParseVariant(text string) (v Variant, err error) {
	if text == BaseName {
		return 0, nil
	}
	for name := range strings.SplitSeq(text, "+") {
		bit := slices.Index(variantNames, name)
		if bit < 0 {
			return 0, fmt.Errorf("unknown variant %q: use %s, or join some of %s with +", name, BaseName, strings.Join(variantNames, ", "))
		}
		v |= 1 << bit
	}
	return v, nil
}

// Search looks for an engine's best variant, without paying for every combination.
type Search struct {
	Start Variant
	// Steps are the departures to switch, in turn, in the best variant so far.
	Steps []Variant
}

// Run calls try for each variant to test. It must report whether that variant is the best so far.
func (s Search) Run(try func(Variant) bool) {
	best := s.Start
	try(best)
	for _, step := range s.Steps {
		if try(best ^ step) {
			best ^= step
		}
	}
}
