package light_test

import (
	"bytes"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	results "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/light"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func TestClient(t *testing.T) {
	for _, mode := range []home.Mode{home.Pipelined, home.Compatible} {
		t.Run(string(mode), func(t *testing.T) {
			c := startChain(t, mode)
			t.Run("every block from every kind of trust", c.testEveryBlock)
			t.Run("a withheld confirmation", c.testUnconfirmed)
			t.Run("tampered proofs", c.testTamperedProofs)
			t.Run("tampered epochs", c.testTamperedEpochs)
			t.Run("wrong trust", c.testWrongTrust)
			t.Run("a liar before an honest server", c.testFallback)
			t.Run("known epochs are not fetched again", c.testCache)
		})
	}
}

func (c *chain) pipelined() bool { return c.genesis.Params.Mode == home.Pipelined }

// requireTrue checks everything that a result claims against the node's own block.
func (c *chain) requireTrue(t *testing.T, height int64, got *light.Block) {
	t.Helper()
	want := c.block(height)
	require.Equal(t, height, got.Height)
	require.True(t, want.Time.Equal(got.Time))
	if got.Header != nil {
		require.Equal(t, want.Hash(), got.Header.Hash())
	}
	if got.Header != nil || height != rejectedAt {
		require.Equal(t, want.Txs.Hash(), got.Txs.Hash())
	}
	if got.Executed {
		require.Equal(t, appHash(height), got.AppHash)
		require.NotNil(t, got.Header)
	} else {
		require.Empty(t, got.AppHash)
	}
	require.EqualValues(t, c.epoch(int64(got.Epoch)).Hash, got.EpochHash)
}

func (c *chain) testEveryBlock(t *testing.T) {
	var proof pb.FinalityProof
	require.NoError(t, proof.Unmarshal(c.proofs(c.withTx).Proof))
	require.Equal(t, c.pipelined(), proof.Powers == nil, "powers move during a compatible epoch")

	for name, trust := range map[string]light.Trust{
		"genesis": {},
		"epoch":   {Epoch: 2, Hash: c.epoch(2).Hash},
		"block":   c.trustIn(c.withTx),
		// In pipelined mode this block's strongest validator is not on the committee.
		"last block": c.trustIn(c.last),
	} {
		client, err := light.New(t.Context(), light.Config{
			Genesis: c.genesis, Servers: []string{"unix://" + c.socket}, Trust: trust, TrustPeriod: time.Hour,
		})
		require.NoError(t, err, name)
		for height := c.last; height > 0; height-- {
			block, err := client.Verify(t.Context(), height)
			require.NoError(t, err, "%s, height %d", name, height)
			c.requireTrue(t, height, block)
			require.True(t, block.Executed || height > c.last-3, "%s, height %d", name, height)
			require.True(t, block.ByStake)
			require.True(t, block.Threshold || height != c.withTx || name == "last block")
		}
		for height, want := range map[int64]uint64{1: 1, epochLength: 1, epochLength + 1: 2, c.last: 3} {
			epoch, err := client.EpochAt(t.Context(), height)
			require.NoError(t, err, name)
			require.Equal(t, want, epoch.Number(), name)
		}
		_, err = client.Verify(t.Context(), c.last+1)
		require.ErrorContains(t, err, "must be less than or equal to")
	}
}

func (c *chain) testUnconfirmed(t *testing.T) {
	for _, height := range []int64{c.withTx, rejectedAt} {
		block, err := c.verify(t, light.Trust{}, height, hideConfirmation)
		require.NoError(t, err)
		c.requireTrue(t, height, block)
		require.False(t, block.Executed)
		require.Equal(t, c.pipelined(), block.Header == nil, "only a compatible payload holds the header")
	}
	if !c.pipelined() {
		return
	}
	// A server that claims a rejection gets the ordered transactions reported all the same.
	txs := c.block(c.withTx).Txs
	block, err := c.verify(t, light.Trust{}, c.withTx, hideConfirmation, editBlock(func(b *types.Block) { b.Txs = nil }),
		editProofs(func(p *rpcresult.FinalityProof) { p.Payload = must((&pb.Payload{Txs: txs.ToSliceOfBytes()}).Marshal()) }))
	require.NoError(t, err)
	require.Equal(t, txs, block.Txs)
}

type attack struct {
	name, want string
	lies       []lie
}

func by(lies ...lie) []lie { return lies }

func (c *chain) refuse(t *testing.T, trust light.Trust, height int64, attacks []attack) {
	for _, a := range attacks {
		t.Run(a.name, func(t *testing.T) {
			_, err := c.verify(t, trust, height, a.lies...)
			require.ErrorContains(t, err, a.want)
		})
	}
}

func (c *chain) testTamperedProofs(t *testing.T) {
	height := c.withTx
	earlier, earlierBlock := c.proofs(height-8), c.block(height-8)
	addTx := editBlock(func(b *types.Block) { b.Txs = append(b.Txs, types.Tx("forged")) })
	useEarlier := editProofs(func(p *rpcresult.FinalityProof) { p.Proof, p.Execution = earlier.Proof, earlier.Execution })
	relink := func(p *pb.FinalityProof) {
		p.Child.ParentHash = consensus.HashHeader(p.Header)
		p.Certificate.BlockHash = consensus.HashHeader(p.Child)
	}
	c.refuse(t, light.Trust{}, height, []attack{
		{"a forged transaction", "but the chain has", by(addTx)},
		{"a forged transaction, unconfirmed", "is not the payload", by(addTx, hideConfirmation)},
		{"a transaction outside the header", "DataHash", by(edit("/block?", func(r *results.ResultBlock) { r.Block.Txs = nil }))},
		{"another time", "but the chain has", by(editBlock(func(b *types.Block) { b.Time = b.Time.Add(1) }))},
		{"another block", "and got block", by(edit("/block?", func(r *results.ResultBlock) { r.Block = earlierBlock }))},
		{"no block", "malformed", by(edit("/block?", func(r *results.ResultBlock) { r.Block = nil }))},
		{"another height's confirmation", "the confirmation is for height", by(useEarlier)},
		{"another height's proof", "does not carry height", by(useEarlier, hideConfirmation)},
		{"a kept payload of other transactions", "does not follow from the payload", by(hideConfirmation,
			editProofs(func(p *rpcresult.FinalityProof) { p.Payload = must((&pb.Payload{Txs: [][]byte{{1}}}).Marshal()) }))},
		{"a forged header", "the server's header", by(edit("/blockchain", func(r *results.ResultBlockchainInfo) {
			r.BlockMetas[0].Header.AppHash = appHash(0)
		}))},
		{"no headers", "does not have header", by(edit("/blockchain", func(r *results.ResultBlockchainInfo) { r.BlockMetas[0] = nil }))},
		{"a forged app hash", "not a child", by(editProof(func(p *pb.FinalityProof) { p.Header.Execution.AppHash = appHash(0) }))},
		{"a forged app hash, relinked", "bad threshold signature", by(editProof(func(p *pb.FinalityProof) {
			p.Header.Execution.AppHash = appHash(0)
			relink(p)
		}))},
		{"another round", "bad threshold signature", by(editProof(func(p *pb.FinalityProof) { p.Certificate.Round++ }))},
		{"no signature", "its signers hold 0", by(editProof(func(p *pb.FinalityProof) { p.Certificate.ThresholdSignature = nil }))},
		{"no certificate", "for another block", by(editProof(func(p *pb.FinalityProof) { p.Certificate = nil }))},
		{"no header", "lacks a header", by(editProof(func(p *pb.FinalityProof) { p.Header = nil }))},
		{"an epoch far ahead", "epoch 5 is not stored", by(editProof(func(p *pb.FinalityProof) { p.Header.Epoch = 1 << 60 }))},
		{"epoch 0", "before the trusted epoch", by(editProof(func(p *pb.FinalityProof) { p.Header.Epoch = 0 }))},
		{"a flood of members", "decoding a proof: more than", by(editProof(func(p *pb.FinalityProof) {
			for range 1 << 17 {
				p.Header.NextCommittee = append(p.Header.NextCommittee, &pb.Member{})
			}
		}))},
	})
}

func (c *chain) testTamperedEpochs(t *testing.T) {
	first, second, third := c.record(1), c.record(2), c.record(3)
	var ordinary pb.FinalityProof
	require.NoError(t, ordinary.Unmarshal(c.proofs(2).Proof))
	stranger := ed25519.GenPrivKey().PubKey().Bytes()
	c.refuse(t, light.Trust{}, c.withTx, []attack{
		{"a hidden key", "has no group key", by(editRecord(2, func(r *pb.EpochRecord) { r.Key = nil }))},
		{"a misdated key", "the group key of epoch 2", by(editRecord(2, func(r *pb.EpochRecord) { r.Key.Header.Height-- }))},
		{"the last epoch's key", "the group key of epoch 2", by(editRecord(2, func(r *pb.EpochRecord) { r.Key = first.Key }))},
		{"a key from an ordinary block", "announces none", by(editRecord(1, func(r *pb.EpochRecord) { r.Key = &ordinary }))},
		{"a hand-over that is an ordinary block", "names no next committee",
			by(editRecord(2, func(r *pb.EpochRecord) { r.Opening = &ordinary }))},
		{"a skipped hand-over", "and got epoch 3", by(editRecord(2, func(r *pb.EpochRecord) { *r = *third }))},
		{"a misdated hand-over", "the hand-over from epoch 1", by(editRecord(2, func(r *pb.EpochRecord) { r.Opening.Header.PayloadHeight-- }))},
		{"another committee", "the hand-over from epoch 1",
			by(editRecord(2, func(r *pb.EpochRecord) { r.Opening.Header.NextCommittee[0].Key = stranger }))},
		{"an unsigned hand-over", "the hand-over from epoch 1",
			by(editRecord(2, func(r *pb.EpochRecord) { r.Opening = &pb.FinalityProof{Header: second.Opening.Header} }))},
		{"no opening", "lacks its opening", by(editRecord(2, func(r *pb.EpochRecord) { r.Opening = nil }))},
	})
	other := c.proofs(c.withTx - 1)
	c.refuse(t, c.trustIn(c.withTx), c.withTx, []attack{
		{"a trusted block under strangers", "is not the chain's validators",
			by(editRecord(2, func(r *pb.EpochRecord) { r.Opening.Header.NextCommittee[0].Key = stranger }))},
		{"a trusted block under a doubled seat", "is not the chain's validators", by(editRecord(2, func(r *pb.EpochRecord) {
			r.Opening.Header.NextCommittee = append(r.Opening.Header.NextCommittee, r.Opening.Header.NextCommittee...)
		}))},
		{"a trusted block under a misdated opening", "bad signature", by(editRecord(2, func(r *pb.EpochRecord) { r.Opening.Header.PayloadHeight++ }))},
		{"a trusted block in an earlier epoch", "cannot hold height",
			by(editProofs(func(p *rpcresult.FinalityProof) { p.Proof = must(ordinary.Marshal()) }))},
		{"a trusted block with another's proof", "does not carry height", by(editProofs(func(p *rpcresult.FinalityProof) { p.Proof = other.Proof }))},
		{"a trusted block with other validators", "do not match its header",
			by(edit("/validators", func(r *results.ResultValidators) { r.Validators[0].VotingPower++ }))},
		{"a validator with a short key", "malformed",
			by(edit("/validators", func(r *results.ResultValidators) { r.Validators[0].PubKey = ed25519.PubKey{1} }))},
	})
}

func (c *chain) testWrongTrust(t *testing.T) {
	wrong := bytes.Repeat([]byte{1}, 32)
	changed := func(change func(*types.GenesisDoc)) *light.Genesis {
		doc := *c.genesis.Doc
		change(&doc)
		return &light.Genesis{Doc: &doc, Params: c.genesis.Params}
	}
	for want, config := range map[string]light.Config{
		"the server's header 5 has the hash": {Trust: light.Trust{Height: 5, Hash: wrong}},
		"the server's epoch 2 has the hash":  {Trust: light.Trust{Epoch: 2, Hash: wrong}},
		"not both":                           {Trust: light.Trust{Height: 5, Epoch: 2, Hash: wrong}},
		"has 0 bytes":                        {Trust: light.Trust{Height: 5}},
		"needs the height or the epoch":      {Trust: light.Trust{Hash: wrong}},
		"epoch 1 was last known":             {TrustPeriod: time.Nanosecond},
		"epoch 2 was last known":             {Trust: c.trustIn(c.withTx), TrustPeriod: time.Nanosecond},
		"names no validators":                {Genesis: changed(func(d *types.GenesisDoc) { d.Validators = nil })},
		"instead of the genesis file":        {Genesis: changed(func(d *types.GenesisDoc) { d.GenesisTime = d.GenesisTime.Add(1) })},
		"the trusted block is of chain":      {Genesis: changed(func(d *types.GenesisDoc) { d.ChainID = "other" }), Trust: c.trustIn(5)},
	} {
		if config.Servers = []string{c.serve(t)}; config.Genesis == nil {
			config.Genesis = c.genesis
		}
		client, err := light.New(t.Context(), config)
		if err == nil {
			_, err = client.Verify(t.Context(), c.withTx)
		}
		require.ErrorContains(t, err, want)
	}
}

func (c *chain) testFallback(t *testing.T) {
	servers := []string{c.serve(t, editRecord(2, func(r *pb.EpochRecord) { r.Key = nil })), c.serve(t, hideConfirmation), c.serve(t)}
	client, err := light.New(t.Context(), light.Config{Genesis: c.genesis, Servers: servers})
	require.NoError(t, err)
	block, err := client.Verify(t.Context(), c.withTx)
	require.NoError(t, err)
	require.True(t, block.Executed)
	c.requireTrue(t, c.withTx, block)
}

func (c *chain) testCache(t *testing.T) {
	var asked atomic.Int64
	count := func(route string, body []byte) []byte {
		if strings.HasPrefix(route, "/epoch") {
			asked.Add(1)
		}
		return body
	}
	client, err := light.New(t.Context(), light.Config{Genesis: c.genesis, Servers: []string{c.serve(t, count)}})
	require.NoError(t, err)
	for _, height := range []int64{c.last, 1, c.withTx, c.last} {
		_, err := client.Verify(t.Context(), height)
		require.NoError(t, err)
	}
	require.EqualValues(t, 3, asked.Load())
}

// FuzzAnswers overwrites part of one answer, or of the bytes encoded in it.
// Whatever the client then accepts must be true.
func FuzzAnswers(f *testing.F) {
	for kind := range uint8(12) {
		f.Add(kind, uint16(40*int(kind)), []byte{0xff})
		f.Add(kind, uint16(300), []byte(`null`))
		f.Add(kind, uint16(0), []byte{})
	}
	shared := startChain(f, home.Pipelined)
	trust := shared.trustIn(2)
	f.Fuzz(func(t *testing.T, kind uint8, at uint16, patch []byte) {
		c := *shared
		c.tb = t
		damage := func(data []byte) []byte {
			copy(data[int(at)%(len(data)+1):], patch)
			return data
		}
		inText := func(prefix string) lie {
			return func(route string, body []byte) []byte {
				if strings.HasPrefix(route, prefix) {
					return damage(body)
				}
				return body
			}
		}
		lies := []lie{
			inText("/block?"), inText("/blockchain"), inText("/validators"),
			edit("/epoch", func(e *rpcresult.Epoch) { e.Record = damage(e.Record) }),
			editProofs(func(p *rpcresult.FinalityProof) { p.Proof, p.Execution = damage(p.Proof), damage(p.Execution) }),
			editProofs(func(p *rpcresult.FinalityProof) { p.Payload = patch }),
		}
		chosen := []lie{lies[int(kind/2)%len(lies)]}
		if kind%2 == 1 {
			chosen = append(chosen, hideConfirmation)
		}
		block, err := c.verify(t, trust, c.withTx, chosen...)
		if len(patch) == 0 {
			require.NoError(t, err)
		}
		if err == nil {
			c.requireTrue(t, c.withTx, block)
		}
	})
}
