package guardian

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/tmhash"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

// newKey returns a key's folder, and a function that starts a guardian from what is on disk.
func newKey(t *testing.T) (string, func() *Guardian) {
	dir := t.TempDir()
	key, state := filepath.Join(dir, "key"), filepath.Join(dir, "state")
	privval.GenFilePV(key, state).Save()
	return dir, func() *Guardian { return New(privval.LoadFilePV(key, state)) }
}

func precommitFor(height int64, round int32, tx string) (types.Vote, *types.Block) {
	block := types.MakeBlock(height, types.Txs{types.Tx(tx)}, &types.Commit{}, nil)
	block.ValidatorsHash = tmhash.Sum(nil)
	id := types.BlockID{Hash: block.Hash(), PartSetHeader: types.PartSetHeader{Total: 1, Hash: block.Hash()}}
	return types.Vote{Type: cmtproto.PrecommitType, Height: height, Round: round, BlockID: id, Timestamp: time.Unix(1e9, 0).UTC()}, block
}

func ask(g *Guardian, height int64, round int32, tx string) (*types.Vote, error) {
	vote, block := precommitFor(height, round, tx)
	return g.Precommit("chain", vote, block, false)
}

func TestARepeatGetsTheStoredPrecommitAfterARestart(t *testing.T) {
	_, start := newKey(t)
	first, err := ask(start(), 5, 0, "a")
	require.NoError(t, err)

	g := start()
	_, err = ask(g, 5, 0, "b")
	require.ErrorContains(t, err, "already signed")
	_, err = ask(g, 4, 0, "a")
	require.ErrorIs(t, err, ErrPassed)
	vote, block := precommitFor(5, 0, "a")
	vote.Timestamp = vote.Timestamp.Add(time.Hour)
	again, err := g.Precommit("chain", vote, block, false)
	require.NoError(t, err)
	require.Equal(t, first, again)
	require.True(t, g.PubKey().VerifySignature(types.VoteSignBytes("chain", again.ToProto()), again.Signature))
}

func TestALockBarsOtherBlocksInEveryRound(t *testing.T) {
	_, start := newKey(t)
	g := start()
	locked, _ := precommitFor(5, 0, "a")
	g.Restore(Lock{Height: 5, ID: locked.BlockID})
	g.Restore(Lock{})
	_, err := ask(g, 5, 1000, "b")
	require.ErrorContains(t, err, "another block")
	require.Zero(t, g.LastSigned().Height)

	_, err = ask(g, 5, 1000, "a")
	require.NoError(t, err)
	_, err = ask(g, 6, 0, "b")
	require.NoError(t, err)
	_, err = ask(g, 6, 1, "c")
	require.ErrorContains(t, err, "another block")
}

func TestAnEarlyPrecommitYieldsOnlyToAHigherRound(t *testing.T) {
	_, start := newKey(t)
	g := start()
	early := func(round int32, tx string) error {
		vote, block := precommitFor(5, round, tx)
		_, err := g.PrecommitEarly("chain", vote, block, false)
		return err
	}
	require.NoError(t, early(3, "a"))
	require.Zero(t, g.Lock().Height)
	g = start()
	require.ErrorContains(t, early(3, "b"), "already signed")
	require.ErrorContains(t, early(2, "b"), "already signed")
	require.NoError(t, early(4, "b"))

	_, err := ask(g, 5, 5, "c")
	require.NoError(t, err)
	require.ErrorContains(t, early(6, "d"), "locked")
	require.ErrorContains(t, early(6, "c"), "locked")
}

func TestOnlyAStoredPrecommitForTheBlockIsReleased(t *testing.T) {
	dir, start := newKey(t)
	g := start()
	vote, block := precommitFor(5, 0, "a")
	_, other := precommitFor(5, 0, "b")
	_, err := g.Precommit("chain", vote, other, false)
	require.ErrorContains(t, err, "not a precommit for the block")

	require.NoError(t, os.RemoveAll(dir))
	require.Panics(t, func() { _, _ = g.Precommit("chain", vote, block, false) })
}

func TestSignersKeepToTheirDomains(t *testing.T) {
	_, start := newKey(t)
	g := start()
	vote, _ := precommitFor(5, 0, "a")
	vote.Extension = []byte("linsbft/1/vote\x00")
	ofConsensus := []string{"linsbft/1/vote\x00x", "linsbft/2/proposal\x00x"}
	ofNetwork := []string{"linsbft/seal/v1x", "linsbft/announcement/v1x"}
	all := slices.Concat(ofConsensus, ofNetwork, []string{
		"", "linsbft/", "\nlinsbft/1/vote\x00", "\nlinsbft/seal/v1",
		string(types.VoteSignBytes("chain", vote.ToProto())), string(types.VoteExtensionSignBytes("chain", vote.ToProto())),
	})
	for signer, own := range map[*Signer][]string{g.Consensus(): ofConsensus, g.Network(): ofNetwork} {
		for _, msg := range all {
			signature, err := signer.Sign([]byte(msg))
			require.Equal(t, slices.Contains(own, msg), err == nil, "%q", msg)
			require.Equal(t, err == nil, signer.PubKey().VerifySignature([]byte(msg), signature))
		}
	}
}

func TestAHomeAccountsOnlyForWhatItSigned(t *testing.T) {
	_, start := newKey(t)
	_, err := ask(start(), 5, 0, "a")
	require.NoError(t, err)
	g := start()
	for _, height := range []int64{6, 9} {
		_, err = ask(g, height, 0, "a")
		require.NoError(t, err)
	}
	for height, want := range map[int64]bool{1: true, 6: true, 7: false, 8: false, 9: true, 10: false} {
		own, andBelow := g.Accounts(height)
		require.Equal(t, []bool{want, height <= 6}, []bool{own, andBelow}, "height %d", height)
	}
}
