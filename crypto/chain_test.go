package crypto

import (
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

var (
	curves  = []Curve{BN256, BN254}
	bands   = []Band{Exact, Sparse}
	message = []byte("a vote")
)

func seeded(label string) io.Reader {
	return rand.NewChaCha8([32]byte(Keccak([]byte(label))))
}

// epochConfig returns the public part of a configuration, as an observer has it.
func epochConfig(curve Curve, band Band, n, f int) DKGConfig {
	return DKGConfig{Curve: curve, Band: band, N: n, F: f, Seat: observer, Context: []byte("epoch 1"), Seed: []byte("seed")}
}

func memberConfig(tb testing.TB, public DKGConfig, seat int) DKGConfig {
	tb.Helper()
	public.Seat, public.Rand = seat, seeded(fmt.Sprintf("%s seat %d", public.Context, seat))
	secret, err := NewEncryptionSecret(public.Rand)
	require.NoError(tb, err)
	public.Secrets = [][]byte{secret}
	return public
}

func startDKG(tb testing.TB, config DKGConfig) *DKG {
	tb.Helper()
	dkg, err := NewDKG(config)
	require.NoError(tb, err)
	return dkg
}

type block struct {
	time          time.Time
	contributions []Contribution
}

// conduct turns what a member should send into what it does send, or nil.
type conduct func(dkg *DKG, honest []byte) []byte

func silent(*DKG, []byte) []byte { return nil }

// during behaves honestly outside one phase.
func during(phase string, misconduct conduct) conduct {
	return func(dkg *DKG, honest []byte) []byte {
		if dkg.Phase() != phase {
			return honest
		}
		return misconduct(dkg, honest)
	}
}

// chain runs every member of a committee over one sequence of blocks.
type chain struct {
	tb        testing.TB
	public    DKGConfig
	configs   []DKGConfig
	members   []*DKG
	conducts  map[int]conduct // by seat
	blocks    []block
	blockTime time.Duration
}

func newChain(tb testing.TB, public DKGConfig) *chain {
	tb.Helper()
	c := &chain{tb: tb, public: public, conducts: map[int]conduct{}, blockTime: time.Second}
	for seat := range public.N {
		c.configs = append(c.configs, memberConfig(tb, public, seat))
		c.members = append(c.members, startDKG(tb, c.configs[seat]))
	}
	return c
}

func (c *chain) phase() string { return c.members[0].Phase() }

// step finalizes a block with whatever the members send.
func (c *chain) step() {
	var contributions []Contribution
	for seat, member := range c.members {
		body := member.Outgoing()
		if behave := c.conducts[seat]; behave != nil && body != nil {
			body = behave(member, body)
		}
		if body != nil {
			contributions = append(contributions, Contribution{Seat: seat, Body: body})
		}
	}
	c.finalize(contributions...)
}

// now returns the time of the next block.
func (c *chain) now() time.Time {
	return time.Unix(1_700_000_000, 0).Add(time.Duration(len(c.blocks)) * c.blockTime)
}

func (c *chain) finalize(contributions ...Contribution) {
	now := c.now()
	c.blocks = append(c.blocks, block{now, contributions})
	for _, member := range c.members {
		member.Apply(now, contributions)
	}
}

// runTo returns the number of blocks that it takes to reach a phase.
func (c *chain) runTo(phase string) int {
	c.tb.Helper()
	before := len(c.blocks)
	for c.phase() != phase {
		require.Less(c.tb, len(c.blocks), 1000, "stuck in phase %s", c.phase())
		c.step()
	}
	return len(c.blocks) - before
}

// finish runs to the end and requires that all agree on the group key.
func (c *chain) finish() *chain {
	c.tb.Helper()
	c.runTo("done")
	for _, member := range c.members {
		require.Equal(c.tb, c.key().GroupKey(), member.Result().GroupKey())
	}
	return c
}

func (c *chain) key() *ThresholdKey { return c.members[0].Result() }

// replay starts a DKG afresh and applies the blocks so far.
func (c *chain) replay(config DKGConfig) *DKG {
	dkg := startDKG(c.tb, config)
	for _, b := range c.blocks {
		dkg.Apply(b.time, b.contributions)
	}
	return dkg
}

// shares returns the shares of the test message from all seats but those given.
func (c *chain) shares(except ...int) []Share {
	var shares []Share
	for seat, member := range c.members {
		if !slices.Contains(except, seat) {
			shares = append(shares, Share{Seat: seat, Signature: member.Result().SignShare(message)})
		}
	}
	return shares
}

// requireSigns returns the signature that the shares make, all being good.
func (c *chain) requireSigns(shares []Share) []byte {
	c.tb.Helper()
	signature, bad, err := c.key().Combine(message, shares)
	require.NoError(c.tb, err)
	require.Empty(c.tb, bad)
	groupKey, err := ParseGroupKey(c.public.Curve, c.key().GroupKey())
	require.NoError(c.tb, err)
	require.NoError(c.tb, groupKey.Verify(message, signature))
	return signature
}

// qualified reports whether a seat's dealing stands.
func (c *chain) qualified(seat int) bool {
	a := c.members[0].attempt
	return a.dealings[a.positions[seat]] != nil
}

func unwrap(tb testing.TB, body []byte, payload proto.Unmarshaler) {
	tb.Helper()
	var envelope cryptov1.Envelope
	require.NoError(tb, envelope.Unmarshal(body))
	require.NoError(tb, payload.Unmarshal(envelope.Payload))
}
