package plan

import (
	"fmt"
	"path"
	"slices"
	"time"
)

// The cases that targets refer to.
const (
	Peak5    = "peak-5"
	Peak16   = "peak-16"
	Link8x16 = "8mbit-16"
	Light16  = "latency-16"
	Empty32  = "empty-32"
	Dead3    = "dead-3"
	EVM5     = "evm-5"
	Link8x32 = "8mbit-32"
	Link8x64 = "8mbit-64"
	Link1x64 = "1mbit-64"
	Memory16 = "memory-16"
)

const (
	bn254Case   = "latency-bn254"
	peakWindow  = 16_000
	lightWindow = 50
	// paperBlock is the block size of the paper's experiments with slow links and faults.
	paperBlock = 4000
	// broadcasting also shrinks the window, because flooding a large one chokes CometBFT.
	broadcasting = NoBroadcast | SmallWindow
)

func seconds(count int) time.Duration { return time.Duration(count) * time.Second }

func loaded(name, family string, validators int) Case {
	scale := max(1, validators/16)
	return Case{
		Name: name, Family: family, Goal: Throughput,
		Setup:  Setup{Validators: validators, App: KVStore, Window: peakWindow, TimeoutPropose: seconds(2 * scale * scale)},
		Warmup: seconds(3 * scale), Duration: seconds(8 * scale),
		Search: Search{NoBroadcast, []Variant{ThinMesh, LibP2P, broadcasting, SlowTimers, LargeWindow}},
	}
}

func peak(validators int) Case {
	return loaded(fmt.Sprintf("peak-%d", validators), "Peak throughput", validators)
}

func blocks(txs, validators int) Case {
	c := loaded(fmt.Sprintf("block%d-%d", txs, validators), fmt.Sprintf("Blocks of %d transactions", txs), validators)
	c.Setup.BlockTxs, c.Setup.Window = txs, 4*txs
	return c
}

func evm(validators int) Case {
	c := loaded(fmt.Sprintf("evm-%d", validators), "EVM token transfers", validators)
	c.Setup.App, c.Setup.BlockTxs, c.Setup.Window = EVM, paperBlock, min(3000, 16_000/validators)
	c.Setup.TimeoutPropose *= 3
	c.OwnSearch = Search{NoBroadcast, []Variant{NoBroadcast}}
	return c
}

func slowLink(mbit, validators int) Case {
	c := loaded(fmt.Sprintf("%dmbit-%d", mbit, validators), fmt.Sprintf("Uplinks of %d Mbit/s", mbit), validators)
	// The window is about two seconds of the link's capacity.
	c.Setup.UplinkMbit, c.Setup.BlockTxs, c.Setup.Window = mbit, paperBlock, 1500*mbit
	// A broadcast takes longer with each receiver, and on a slower link.
	scale := max(1, validators/16)
	if mbit < 8 {
		scale *= 3
	}
	c.Setup.TimeoutPropose, c.Warmup, c.Duration = seconds(5*scale), seconds(4*scale), seconds(12*scale)
	c.Search.Steps = []Variant{ThinMesh, LibP2P, broadcasting, SlowTimers}
	c.OwnSearch = Search{KnownUplink, []Variant{KnownUplink}}
	return c
}

func light(name string, delay time.Duration) Case {
	c := loaded(name, "Latency at light load", 16)
	c.Goal, c.Setup.Window, c.Setup.OneWayDelay = LatencyMedian, lightWindow, delay
	c.Warmup, c.Duration = 2*time.Second, 6*time.Second+100*delay
	c.Search = Search{0, []Variant{ThinMesh, LibP2P, NoBroadcast, SlowTimers}}
	return c
}

// otherCurve shows what the default curve's pairing costs.
func otherCurve() Case {
	c := light(bn254Case, 0)
	c.Setup.Curve, c.OwnOnly, c.Search.Steps = "bn254", true, nil
	return c
}

func empty(validators int) Case {
	c := loaded(fmt.Sprintf("empty-%d", validators), "Empty blocks", validators)
	c.Goal, c.Setup.Window, c.Warmup, c.Duration = BytesPerBlock, 0, time.Second, 5*time.Second
	c.Search = Search{ThinMesh, []Variant{LibP2P, SlowTimers, ThinMesh}}
	return c
}

// dead has the settings of peak(16), with which it is compared. It is longer, since
// each dead validator costs time-outs at first, and again whenever it is retried.
func dead(count int) Case {
	c := loaded(fmt.Sprintf("dead-%d", count), "Dead validators, of 16", 16)
	c.Setup.Dead, c.Warmup, c.Duration = count, 5*time.Second, 45*time.Second
	return c
}

func halfSending(count int) Case {
	c := loaded(fmt.Sprintf("half-%d", count), "Half-sending validators, of 16", 16)
	c.Setup.HalfSending, c.Duration = count, 15*time.Second
	// A thin mesh would replace the fault with another topology.
	c.Search.Steps = []Variant{LibP2P, broadcasting, SlowTimers, LargeWindow}
	return c
}

func memory() Case {
	c := loaded(Memory16, "Ten minutes at peak load", 16)
	c.Duration, c.OwnOnly, c.Search.Steps = 10*time.Minute, true, nil
	return c
}

// Cases returns every case.
func Cases() []Case {
	sizes := []int{4, 8, 16, 32, 64}
	all := []Case{peak(5), peak(16), light(Light16, 0), otherCurve(), light("wan-16", 50*time.Millisecond), empty(5), empty(16), empty(32)}
	for _, validators := range []int{4, 5, 8, 16, 32, 64} {
		all = append(all, evm(validators))
	}
	for _, mbit := range []int{8, 1} {
		for _, validators := range sizes {
			all = append(all, slowLink(mbit, validators))
		}
	}
	for _, txs := range []int{2000, 4000, 8000} {
		for _, validators := range sizes {
			all = append(all, blocks(txs, validators))
		}
	}
	return append(all, dead(1), dead(3), dead(5), halfSending(1), halfSending(3), halfSending(5), memory())
}

// Match returns the cases whose names match any of the shell patterns.
func Match(patterns []string) ([]Case, error) {
	var matched []Case
	for _, pattern := range patterns {
		found := false
		for _, c := range Cases() {
			if ok, _ := path.Match(pattern, c.Name); ok {
				found = true
				if !slices.ContainsFunc(matched, func(m Case) bool { return m.Name == c.Name }) {
					matched = append(matched, c)
				}
			}
		}
		if !found {
			return nil, fmt.Errorf("no case matches %q; -suite full -list shows them all", pattern)
		}
	}
	return matched, nil
}

// Suite returns the cases of a suite, and the number of runs of each.
func Suite(name string) (cases []Case, runs int, err error) {
	table := []string{Peak5, Peak16, Link8x16, Light16, Empty32, Dead3, EVM5}
	switch name {
	case "quick":
		cases, err = Match(table)
		for i := range cases {
			c := &cases[i]
			c.Duration, c.Search.Steps, c.OwnOnly = min(c.Duration*2/3, 10*time.Second), c.Search.Steps[:3], c.Name == Dead3
			c.OwnSearch.Steps = nil
		}
		return cases, 1, err
	case "targets":
		cases, err = Match(append(table, bn254Case))
		for i := range cases {
			cases[i].OwnOnly = cases[i].OwnOnly || cases[i].Name == Dead3 // its target compares LinSBFT with itself
			if cases[i].Name == Peak16 {
				cases[i].Duration *= 2 // what was sent before the start would flatter the bytes per transaction
			}
		}
		return cases, 3, err
	case "limits":
		cases, err = Match([]string{Link8x32, Link8x64, Link1x64, Memory16})
		for i := range cases {
			cases[i].OwnOnly = true // their targets are fixed figures
			cases[i].OwnSearch.Steps = nil
		}
		return cases, 1, err
	case "full":
		return Cases(), 1, nil
	}
	return nil, 0, fmt.Errorf("unknown suite %q: use quick, targets, limits or full", name)
}
