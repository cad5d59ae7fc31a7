package plan

import (
	"fmt"
	"time"
)

// The cases that targets refer to.
const (
	Wide4    = "wan200-4"
	Wide16   = "wan200-16"
	Stake64  = "stake-64"
	Peak5    = "peak-5"
	Peak16   = "peak-16"
	Link8x16 = "8mbit-16"
	Sync16   = "sync-16"
	SDK4     = "sdk-4"
	Memory16 = "memory-16"
)

const (
	peakWindow  = 16_000
	lightWindow = 50
	// paperBlock is the block size of the paper's experiments with slow links and faults.
	paperBlock = 4000
	// broadcasting also shrinks the window, because flooding a large one chokes CometBFT.
	broadcasting = NoBroadcast | SmallWindow
	// otherMesh goes from four peers to six, or back.
	otherMesh = ThinMesh | SixPeers
)

func seconds(count int) time.Duration { return time.Duration(count) * time.Second }

func loaded(name, family string, validators int) Case {
	scale := max(1, validators/16)
	c := Case{
		Name: name, Family: family, Goal: Throughput,
		Setup:  Setup{Validators: validators, App: KVStore, Window: peakWindow, TimeoutPropose: seconds(2 * scale * scale)},
		Warmup: seconds(3 * scale), Duration: seconds(8 * scale),
		Search: Search{NoBroadcast | ThinMesh, []Variant{ThinMesh, LargeWindow, LibP2P, broadcasting, SlowTimers}},
	}
	if validators >= 16 {
		c.Search = Search{NoBroadcast | ThinMesh | LargeWindow, []Variant{LargeWindow, otherMesh, SlowTimers, LibP2P, broadcasting}}
	}
	return c
}

func peak(validators int) Case {
	c := loaded(fmt.Sprintf("peak-%d", validators), "Peak throughput", validators)
	if validators >= 16 {
		c.Duration *= 2 // the window is several seconds' work, and would blur a shorter run
	}
	return c
}

func blocks(txs, validators int) Case {
	c := loaded(fmt.Sprintf("block%d-%d", txs, validators), fmt.Sprintf("Blocks of %d transactions", txs), validators)
	c.Setup.BlockTxs, c.Setup.Window = txs, 4*txs
	return c
}

// heavyApp is a case in which the application takes most of the CPU.
func heavyApp(name, family string, app App, validators int) Case {
	c := loaded(name, family, validators)
	c.Setup.App, c.Setup.BlockTxs = app, paperBlock
	c.Setup.TimeoutPropose *= 3
	// Broadcasting comes first: it is what LinSBFT does, and makes every node check every transaction.
	c.Search = Search{NoBroadcast | ThinMesh, []Variant{NoBroadcast, LargeWindow, ThinMesh, LibP2P, SlowTimers}}
	return c
}

func evm(validators int) Case {
	c := heavyApp(fmt.Sprintf("evm-%d", validators), "EVM token transfers", EVM, validators)
	c.Setup.Window = min(3000, 16_000/validators)
	return c
}

func sdk() Case {
	c := heavyApp(SDK4, "Cosmos SDK bank sends", SDK, 4)
	// A smaller window starves both engines, and the senders are too few for a larger one.
	c.Setup.Window, c.Warmup, c.Duration = 4800, seconds(6), seconds(24)
	c.Search.Steps = []Variant{NoBroadcast, SmallWindow, ThinMesh, LibP2P, SlowTimers}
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
	if scale == 1 {
		// The whole window arrives at once, and the queue that it makes takes seconds to clear.
		c.Warmup, c.Duration = seconds(10), seconds(20)
	}
	c.Search = Search{NoBroadcast | ThinMesh, []Variant{LibP2P, SlowTimers, broadcasting, ThinMesh}}
	return c
}

func light(name string, delay time.Duration) Case {
	c := loaded(name, "Latency at light load", 16)
	c.Goal, c.Setup.Window, c.Setup.OneWayDelay = LatencyMedian, lightWindow, delay
	c.Warmup, c.Duration = 2*time.Second, 6*time.Second+100*delay
	c.Search = Search{ThinMesh, []Variant{ThinMesh, SlowTimers, LibP2P, NoBroadcast}}
	return c
}

// otherCurve shows what the default curve's pairing costs.
func otherCurve() Case {
	c := light("latency-bn254", 0)
	c.Setup.Curve, c.OwnOnly, c.Search.Steps = "bn254", true, nil
	return c
}

// wide and uneven count blocks. Their searches leave out NoBroadcast, under which
// most transactions would wait, and the case become one of empty blocks.
func wide(validators, window int) Case {
	c := loaded(fmt.Sprintf("wan200-%d", validators), "Round trips of 200 ms", validators)
	c.Goal, c.Warmup, c.Duration = BlockRate, seconds(2), seconds(12)
	c.Setup.Window, c.Setup.OneWayDelay, c.Setup.TimeoutPropose = window, 100*time.Millisecond, seconds(3)
	c.Search = Search{0, []Variant{SlowTimers, LibP2P, ThinMesh}}
	if validators >= 16 {
		c.Search.Steps = []Variant{SlowTimers, LibP2P, SixPeers}
	}
	return c
}

func uneven(validators int) Case {
	c := loaded(fmt.Sprintf("stake-%d", validators), "Stake as 1/rank", validators)
	c.Goal, c.Warmup, c.Duration = BlockRate, seconds(4), seconds(validators/3)
	c.Setup.Window, c.Setup.ByRank, c.Setup.TimeoutPropose = validators, true, seconds(validators/5)
	c.Search = Search{SixPeers | SlowTimers, []Variant{otherMesh, LongFlush, LibP2P, SlowTimers}}
	return c
}

// blockSync keeps every block full, so that all engines' chains hold the same.
func blockSync() Case {
	c := loaded(Sync16, "Block sync", 16)
	c.Goal, c.Warmup, c.Duration = BlockRate, 0, 0
	c.Setup.SyncBlocks, c.Setup.BlockTxs, c.Setup.Window = 2000, 10, 480
	c.Search = Search{0, []Variant{AdaptiveSync, SlowTimers, LibP2P}}
	return c
}

func empty(validators int) Case {
	c := loaded(fmt.Sprintf("empty-%d", validators), "Empty blocks", validators)
	c.Goal, c.Setup.Window, c.Warmup, c.Duration = BytesPerBlock, 0, time.Second, 5*time.Second
	c.Search = Search{ThinMesh | LibP2P | SlowTimers, []Variant{LibP2P, SlowTimers, ThinMesh}}
	return c
}

// dead is longer than peak(16), since each dead validator costs time-outs at first, and again whenever it is retried.
func dead(count int) Case {
	c := loaded(fmt.Sprintf("dead-%d", count), "Dead validators, of 16", 16)
	c.Setup.Dead, c.Warmup, c.Duration = count, 5*time.Second, 45*time.Second
	// The dead are neighbours, and leave a thin mesh thinner.
	c.Search.Steps = []Variant{otherMesh, LargeWindow, SlowTimers, LibP2P, broadcasting}
	return c
}

func halfSending(count int) Case {
	c := loaded(fmt.Sprintf("half-%d", count), "Half-sending validators, of 16", 16)
	c.Setup.HalfSending, c.Duration = count, 15*time.Second
	// A thin mesh would replace the fault with another topology.
	c.Search = Search{NoBroadcast | LargeWindow, []Variant{SlowTimers, LargeWindow, LibP2P, broadcasting}}
	return c
}

func memory() Case {
	c := loaded(Memory16, "Five minutes at peak load", 16)
	// CometBFT gets the same window, since a larger one would add to its memory.
	c.Duration, c.Search = 5*time.Minute, Search{Start: NoBroadcast | ThinMesh}
	return c
}

// Cases returns every case.
func Cases() []Case {
	sizes := []int{4, 8, 16, 32, 64}
	all := []Case{
		wide(4, 20), wide(16, lightWindow), uneven(64), uneven(100), peak(5), peak(16), blockSync(), sdk(),
		light("latency-16", 0), otherCurve(), light("wan-16", 50*time.Millisecond), empty(5), empty(16), empty(32),
	}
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
