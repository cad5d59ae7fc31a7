package sim_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/test/sim"
)

var worldwide = flag.Int("worldwide", 0, "estimate the speed of so many validators around the world; the costs are those of 180")

// realistic has the assumptions that docs/benchmarks.md states. The first three
// costs are measured in docs/threshold-keys.md, and the other figures are assumed.
func realistic(uplinkMbit, payloadTxs int) assumptions {
	return assumptions{
		regions: []region{
			{50, []int{20, 90, 150, 230, 170, 200}}, // Europe
			{20, []int{90, 15, 65, 160, 220, 120}},  // the east of North America
			{10, []int{150, 65, 15, 105, 170, 180}}, // its west
			{10, []int{230, 160, 105, 25, 75, 260}}, // East Asia
			{7, []int{170, 220, 170, 75, 15, 330}},  // South-East Asia
			{3, []int{200, 120, 180, 260, 330, 20}}, // South America
		},
		costs: costs{
			signShare: 280 * time.Microsecond, verifyCertificate: 2 * time.Millisecond, combine: 13 * time.Millisecond,
			verifySignature: 60 * time.Microsecond, fsync: 2 * time.Millisecond, executeTx: 35 * time.Microsecond,
			awaitSigners: 10 * time.Millisecond,
		},
		jitter: 0.1, uplinkMbit: uplinkMbit, payloadTxs: payloadTxs,
	}
}

// modeConfig gives each mode its default fault model.
func modeConfig(compatible bool, seats int, stake sim.Stake, seed uint64) sim.Config {
	cfg := sim.Config{Seed: seed, Seats: seats, Stake: stake, ByStake: true, FaultModel: consensus.Changing}
	if compatible {
		cfg.FaultModel, cfg.OneAtATime = consensus.Static, true
	}
	return cfg
}

// timePayloads returns the payloads per second, and how long each took from its leader's start until it was final at each node.
func timePayloads(t *testing.T, cfg sim.Config, a assumptions, payloads int) (rate float64, latencies []time.Duration) {
	t.Helper()
	w := keyed(t, cfg)
	g := spread(w, a)
	advance(t, w, 4)
	seen := make([]int, len(w.Nodes))
	for i, n := range w.Nodes {
		seen[i] = len(n.Finals())
	}
	var finalAt []time.Time
	reach(t, w, time.Hour, func() bool {
		for i, n := range w.Nodes {
			for ; seen[i] < len(n.Finals()); seen[i]++ {
				if begun, ok := g.begun[string(n.Finals()[seen[i]].Proof.Child.ParentHash)]; ok {
					if latencies = append(latencies, w.Now.Sub(begun)); i == 0 {
						finalAt = append(finalAt, w.Now)
					}
				}
			}
		}
		return len(finalAt) > payloads
	})
	slices.Sort(latencies)
	return float64(len(finalAt)-1) / finalAt[len(finalAt)-1].Sub(finalAt[0]).Seconds(), latencies
}

func TestTheGlobeChargesForDistanceAndBytes(t *testing.T) {
	const seats, payloads = 32, 20
	far := assumptions{regions: []region{{100, []int{200}}}, uplinkMbit: 1_000_000}
	for compatible, hops := range map[bool]float64{false: 2, true: 4} {
		rate, latencies := timePayloads(t, modeConfig(compatible, seats, sim.Equal, 1), far, payloads)
		require.InEpsilon(t, 1/(hops*0.1), rate, 0.05)
		require.InEpsilon(t, 0.5, latencies[len(latencies)/2].Seconds(), 0.05, "the fifth hop brings the proof")
	}
	// Each uplink carries 31/32 of every payload, which takes 0.35 s without headers.
	slow := assumptions{regions: []region{{100, []int{0}}}, uplinkMbit: 8, payloadTxs: 2000}
	rate, _ := timePayloads(t, modeConfig(false, seats, sim.Equal, 1), slow, payloads)
	require.Less(t, rate, 1/0.35)
}

// TestWorldwide prints estimates. Each seed places the validators afresh.
func TestWorldwide(t *testing.T) {
	if *worldwide == 0 {
		t.Skip("run with -worldwide 180 -v")
	}
	const placements, payloads = 5, 60
	fmt.Printf("%d validators, stake as 1/rank, %d placements of %d payloads each\n\n", *worldwide, placements, payloads)
	fmt.Println("| Uplink | Payload | Mode | Blocks/s | Lowest and highest | Median latency | p99 latency |")
	fmt.Println("| --- | --- | --- | --- | --- | --- | --- |")
	for _, a := range []assumptions{realistic(1000, 100), realistic(1000, 2000), realistic(100, 100), realistic(100, 2000)} {
		for _, mode := range []string{"pipelined", "compatible"} {
			var rates []float64
			var latencies []time.Duration
			for seed := range uint64(placements) {
				rate, more := timePayloads(t, modeConfig(mode == "compatible", *worldwide, sim.ByRank, seed), a, payloads)
				rates, latencies = append(rates, rate), append(latencies, more...)
			}
			slices.Sort(rates)
			slices.Sort(latencies)
			fmt.Printf("| %d Mbit/s | %d txs | `%s` | %.2f | %.2f to %.2f | %d ms | %d ms |\n",
				a.uplinkMbit, a.payloadTxs, mode, rates[placements/2], rates[0], rates[placements-1],
				latencies[len(latencies)/2].Milliseconds(), latencies[len(latencies)*99/100].Milliseconds())
		}
	}
}
