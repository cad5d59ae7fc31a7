//go:build unix

package crypto

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/drand/kyber"
	"github.com/drand/kyber/pairing/bn256"
	pedersen "github.com/drand/kyber/share/dkg"
	"github.com/drand/kyber/sign/schnorr"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/transcript"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

var benchmarkSizes = []int{16, 64, 256}

// cpuMeter adds up processor time, which other work on the machine disturbs
// less than it does the clock.
type cpuMeter struct {
	b     *testing.B
	total time.Duration
}

func (m *cpuMeter) measure(work func()) {
	used := func() time.Duration {
		var usage syscall.Rusage
		require.NoError(m.b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before := used()
	work()
	m.total += used() - before
}

func (m *cpuMeter) report() {
	m.b.ReportMetric(m.total.Seconds()*1000/float64(m.b.N), "cpu-ms/op")
	m.b.ReportMetric(0, "ns/op") // The clock also counts the other members' work.
}

// honestBlocks returns the three blocks of an honest run. It makes them from
// one copy of the public state, so that no member checks the dealings.
func honestBlocks(b *testing.B, public DKGConfig) []block {
	a := startDKG(b, public).attempt
	blocks := make([]block, 3)
	members := make([]*member, public.N)
	for seat := range members {
		var err error
		members[seat], err = newMember(a.committee, memberConfig(b, public, seat))
		require.NoError(b, err)
		a.keys[a.positions[seat]] = members[seat].pairs[0].key
	}
	// With no dealings in the state, each verdict is empty, as an honest run's are.
	for i := range blocks {
		a.phase = cryptov1.Phase_PHASE_KEYS + cryptov1.Phase(i)
		for seat, m := range members {
			blocks[i].contributions = append(blocks[i].contributions, Contribution{Seat: seat, Body: m.message(a)})
		}
	}
	return blocks
}

// BenchmarkDKG measures one member's whole run, and the mean bytes that a member sends.
func BenchmarkDKG(b *testing.B) {
	run := func(name Curve, band Band, n int) {
		b.Run(fmt.Sprintf("%s/%s/n=%d", name, band, n), func(b *testing.B) {
			public := epochConfig(name, band, n, (n-1)/4)
			blocks, meter := honestBlocks(b, public), cpuMeter{b: b}
			// This position deals to a full run of rows.
			seat := startDKG(b, public).attempt.seats[n/5]
			for b.Loop() {
				meter.measure(func() {
					dkg := startDKG(b, memberConfig(b, public, seat))
					for _, next := range blocks {
						require.Equal(b, next.contributions[seat].Body, dkg.Outgoing())
						dkg.Apply(next.time, next.contributions)
					}
					require.NotNil(b, dkg.Result().SignShare(message))
				})
			}
			meter.report()
			sent := 0
			for _, next := range blocks {
				for _, contribution := range next.contributions {
					sent += len(contribution.Body)
				}
			}
			b.ReportMetric(float64(sent)/float64(n), "sent-B/member")
		})
	}
	for _, band := range bands {
		for _, n := range benchmarkSizes {
			run(BN256, band, n)
		}
	}
	run(BN254, Exact, 16)
	run(BN254, Exact, 64)
}

// BenchmarkDealing measures the making of the largest dealing among 1,024 members.
func BenchmarkDealing(b *testing.B) {
	const n = 1024
	for _, band := range bands {
		b.Run(fmt.Sprintf("%s/n=%d", band, n), func(b *testing.B) {
			a := startDKG(b, epochConfig(BN256, band, n, (n-1)/4)).attempt
			a.phase = cryptov1.Phase_PHASE_DEALING
			layout, dealer, largest := a.matrix.Shape(), 0, 0
			for position := range n {
				a.keys[position] = deriveKeyPair(transcript.New("key").Ints(position)).key
				run := layout.Run(position)
				if size := len(run)*curve.G2Bytes + len(layout.CheckingGroup(run))*curve.ScalarBytes; size > largest {
					dealer, largest = position, size
				}
			}
			var body []byte
			meter := cpuMeter{b: b}
			for b.Loop() {
				meter.measure(func() { body = a.seal(a.deal(dealer, transcript.New("entropy"))) })
			}
			meter.report()
			b.ReportMetric(float64(len(body)), "dealing-B")
		})
	}
}

// denseMembers returns a maker of members for kyber's Pedersen DKG, with the
// same curve and threshold as ours.
func denseMembers(b *testing.B, n int) func(index int) *pedersen.DistKeyGenerator {
	suite, nonce := bn256.NewSuiteG2(), pedersen.GetNonce()
	secrets, nodes := make([]kyber.Scalar, n), make([]pedersen.Node, n)
	for i := range nodes {
		secrets[i] = transcript.New("dense").Ints(i).Scalar(suite)
		nodes[i] = pedersen.Node{Index: uint32(i), Public: suite.Point().Mul(secrets[i], nil)}
	}
	return func(index int) *pedersen.DistKeyGenerator {
		generator, err := pedersen.NewDistKeyHandler(&pedersen.Config{
			Suite: suite, Longterm: secrets[index], NewNodes: nodes,
			Threshold: n - (n-1)/4, Nonce: nonce, Auth: schnorr.NewScheme(suite),
		})
		require.NoError(b, err)
		return generator
	}
}

func denseDeal(b *testing.B, generator *pedersen.DistKeyGenerator) (bundle *pedersen.DealBundle, size int) {
	bundle, err := generator.Deals()
	require.NoError(b, err)
	size = len(bundle.Public) * curve.G2Bytes
	for _, deal := range bundle.Deals {
		size += len(deal.EncryptedShare)
	}
	return bundle, size
}

// BenchmarkDenseDKG is BenchmarkDKG for kyber's DKG. It counts only commitments
// and encrypted shares, and leaves out decoding them.
func BenchmarkDenseDKG(b *testing.B) {
	for _, n := range benchmarkSizes {
		b.Run(fmt.Sprintf("n=%d", n), func(b *testing.B) {
			newGenerator, bundles := denseMembers(b, n), make([]*pedersen.DealBundle, n)
			for i := range bundles {
				bundles[i], _ = denseDeal(b, newGenerator(i))
			}
			meter, size := cpuMeter{b: b}, 0
			for b.Loop() {
				meter.measure(func() {
					// A member's work grows with its index, so take the middle one.
					generator := newGenerator(n / 2)
					bundles[n/2], size = denseDeal(b, generator)
					complaints, err := generator.ProcessDeals(bundles)
					require.NoError(b, err)
					require.Nil(b, complaints)
					result, _, err := generator.ProcessResponses(nil)
					require.NoError(b, err)
					require.Len(b, result.QUAL, n)
				})
			}
			meter.report()
			b.ReportMetric(float64(size), "sent-B/member")
		})
	}
}

// BenchmarkDenseDealing is BenchmarkDealing for kyber's DKG.
func BenchmarkDenseDealing(b *testing.B) {
	newGenerator := denseMembers(b, 1024)
	meter, size := cpuMeter{b: b}, 0
	for b.Loop() {
		generator := newGenerator(0)
		meter.measure(func() { _, size = denseDeal(b, generator) })
	}
	meter.report()
	b.ReportMetric(float64(size), "dealing-B")
}

// BenchmarkSignatures measures the work of one round, with n-f shares at hand.
func BenchmarkSignatures(b *testing.B) {
	for _, name := range curves {
		c := newChain(b, epochConfig(name, Exact, 16, 3)).finish()
		key, seats := c.key(), c.key().seats
		quorum, spoilt := c.shares(seats[1], seats[7], seats[12]), c.shares()
		signature := c.requireSigns(quorum)
		spoilt[seats[0]].Signature = signature
		groupKey, err := ParseGroupKey(name, key.GroupKey())
		require.NoError(b, err)
		combines := func(shares []Share) func() bool {
			return func() bool { _, _, err := key.Combine(message, shares); return err == nil }
		}
		for _, step := range []struct {
			name string
			work func() bool
		}{
			{"sign", func() bool { return key.SignShare(message) != nil }},
			{"verify", func() bool { return groupKey.Verify(message, signature) == nil }},
			{"combine", combines(quorum)},
			{"combine-one-bad", combines(spoilt)},
		} {
			b.Run(fmt.Sprintf("%s/n=16/%s", name, step.name), func(b *testing.B) {
				meter := cpuMeter{b: b}
				for b.Loop() {
					meter.measure(func() { require.True(b, step.work()) })
				}
				meter.report()
			})
		}
	}
}
