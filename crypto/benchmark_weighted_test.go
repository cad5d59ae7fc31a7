//go:build unix

package crypto

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// weightedRun is an honest weighted DKG, made with one copy of the public state.
type weightedRun struct {
	blocks                       []block
	dealers, dealingBytes, total int
	// keys holds every seat's, with its shares unchecked.
	keys []*ThresholdKey
}

func runWeighted(b *testing.B, public DKGConfig) (run weightedRun) {
	watcher := startDKG(b, public)
	a, members := watcher.attempt, make([]*member, public.N)
	for seat := range members {
		var err error
		members[seat], err = newMember(a.committee, memberConfig(b, public, seat))
		require.NoError(b, err)
	}
	var dealt attempt
	for watcher.Result() == nil {
		// With no dealings in sight, each verdict is empty, as an honest run's are.
		blind := *a
		dealt, blind.dealings = *a, nil
		var next block
		for seat, m := range members {
			if a.due(m.position) {
				body := m.message(&blind)
				next.contributions, run.total = append(next.contributions, Contribution{Seat: seat, Body: body}), run.total+len(body)
				if watcher.Phase() == "dealing" {
					run.dealers, run.dealingBytes = run.dealers+1, len(body)
				}
			}
		}
		run.blocks = append(run.blocks, next)
		watcher.Apply(next.time, next.contributions)
	}
	for _, m := range members {
		key := *watcher.Result()
		_, openings := m.openShares(&dealt)
		if len(openings) > 0 {
			key.secrets = sumShares(a.curve.G2(), openings)
		}
		run.keys = append(run.keys, &key)
	}
	return run
}

// BenchmarkWeighted measures the heaviest member's whole DKG, and then the work of
// one round. Stake is as 1/rank, or so flat that a quorum takes many dealers.
func BenchmarkWeighted(b *testing.B) {
	cases := map[string][]int64{"flat/n=180": byRank(359)[179:]}
	for _, n := range []int{16, 64, 100, 180, 400, 1024} {
		cases[fmt.Sprintf("rank/n=%d", n)] = byRank(n)
	}
	for _, name := range slices.Sorted(maps.Keys(cases)) {
		b.Run(name, func(b *testing.B) {
			public := weightedConfig(b, BN256, cases[name], 3)
			run := runWeighted(b, public)
			var shares []Share
			for seat, key := range run.keys {
				shares = append(shares, Share{Seat: seat, Signature: key.SignShare(message)})
			}
			spoilt, key := slices.Clone(shares), run.keys[0]
			spoilt[1].Signature = run.keys[1].SignShare([]byte("another vote"))
			combine := func(shares []Share, wantBad []int) {
				_, bad, err := key.Combine(message, shares)
				require.NoError(b, err)
				require.Equal(b, wantBad, bad)
			}
			times := map[string]*cpuMeter{}
			measure := func(unit string, work func()) {
				if times[unit] == nil {
					times[unit] = &cpuMeter{b: b}
				}
				times[unit].measure(work)
			}
			for b.Loop() {
				measure("dkg-ms", func() {
					dkg := startDKG(b, memberConfig(b, public, 0))
					for _, next := range run.blocks {
						require.Equal(b, next.contributions[0].Body, dkg.Outgoing())
						dkg.Apply(next.time, next.contributions)
					}
					key = dkg.Result()
				})
				measure("sign-ms", func() { require.Equal(b, shares[0].Signature, key.SignShare(message)) })
				measure("combine-ms", func() { combine(shares, nil) })
				measure("one-bad-ms", func() { combine(spoilt, []int{1}) })
			}
			for unit, meter := range times {
				b.ReportMetric(meter.total.Seconds()*1000/float64(b.N), unit)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(run.dealers), "dealers")
			b.ReportMetric(float64(run.dealingBytes), "dealing-B")
			b.ReportMetric(float64(run.total), "all-B")
		})
	}
}
