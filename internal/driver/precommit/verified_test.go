package precommit

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/crypto/secp256k1"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

// signedBy returns a commit by keys of equal power, and its rules.
func signedBy(t testing.TB, keys ...crypto.PrivKey) (Rules, *types.ExtendedCommit) {
	var validators []*types.Validator
	for _, key := range keys {
		validators = append(validators, types.NewValidator(key.PubKey(), 1))
	}
	rules, hash := Rules{ChainID: "chain", Height: 2, Validators: types.NewValidatorSet(validators)}, bytes.Repeat([]byte{1}, 32)
	id := types.BlockID{Hash: hash, PartSetHeader: types.PartSetHeader{Total: 1, Hash: hash}}
	set := NewSet(rules, 0, id)
	for _, key := range keys {
		index, v := rules.Validators.GetByAddress(key.PubKey().Address())
		vote := &types.Vote{
			Type: cmtproto.PrecommitType, Height: 2, BlockID: id, Timestamp: time.Unix(1e9, 0), ValidatorAddress: v.Address, ValidatorIndex: index,
		}
		var err error
		vote.Signature, err = key.Sign(types.VoteSignBytes("chain", vote.ToProto()))
		require.NoError(t, err)
		set.Add(vote)
	}
	return rules, set.Commit()
}

func edKeys(n int) (keys []crypto.PrivKey) {
	for range n {
		keys = append(keys, ed25519.GenPrivKey())
	}
	return keys
}

func TestRememberingChangesNoVerdict(t *testing.T) {
	for name, spoil := range map[string]func(*Rules, *types.ExtendedCommit){
		"chain":   func(r *Rules, _ *types.ExtendedCommit) { r.ChainID = "other" },
		"height":  func(r *Rules, c *types.ExtendedCommit) { r.Height, c.Height = 3, 3 },
		"round":   func(_ *Rules, c *types.ExtendedCommit) { c.Round++ },
		"block":   func(_ *Rules, c *types.ExtendedCommit) { c.BlockID.PartSetHeader.Total++ },
		"time":    func(_ *Rules, c *types.ExtendedCommit) { c.ExtendedSignatures[3].Timestamp = time.Unix(1e9, 1) },
		"flag":    func(_ *Rules, c *types.ExtendedCommit) { c.ExtendedSignatures[3].BlockIDFlag = types.BlockIDFlagNil },
		"address": func(_ *Rules, c *types.ExtendedCommit) { c.ExtendedSignatures[3].ValidatorAddress = make([]byte, 20) },
		"signer": func(_ *Rules, c *types.ExtendedCommit) {
			c.ExtendedSignatures[3].Signature = c.ExtendedSignatures[2].Signature
		},
		"signature": func(_ *Rules, c *types.ExtendedCommit) { c.ExtendedSignatures[3].Signature = make([]byte, 64) },
		"size":      func(_ *Rules, c *types.ExtendedCommit) { c.ExtendedSignatures = c.ExtendedSignatures[:3] },
		"power": func(_ *Rules, c *types.ExtendedCommit) {
			c.ExtendedSignatures[2], c.ExtendedSignatures[3] = types.NewExtendedCommitSigAbsent(), types.NewExtendedCommitSigAbsent()
		},
	} {
		for _, keys := range [][]crypto.PrivKey{edKeys(4), append(edKeys(3), secp256k1.GenPrivKey())} {
			rules, commit := signedBy(t, keys...)
			warm := &Verified{}
			rules.Verified = warm
			require.NoError(t, rules.VerifyCommit(commit))
			spoil(&rules, commit)
			for _, rules.Verified = range []*Verified{nil, {}, warm, warm} {
				require.Error(t, rules.VerifyCommit(commit), name)
			}
		}
	}
}

func TestARememberedPrecommitVouchesForNoOtherExtension(t *testing.T) {
	key := ed25519.GenPrivKey()
	for name, spoil := range map[string]func(*types.ExtendedCommitSig){
		"extension":           func(s *types.ExtendedCommitSig) { s.Extension = []byte("other") },
		"no signature":        func(s *types.ExtendedCommitSig) { s.ExtensionSignature = nil },
		"the vote's in place": func(s *types.ExtendedCommitSig) { s.ExtensionSignature = s.Signature },
	} {
		rules, commit := signedBy(t, key)
		rules.Extensions, rules.Verified = true, &Verified{}
		sig := &commit.ExtendedSignatures[0]
		sig.Extension = []byte("extension")
		var err error
		sig.ExtensionSignature, err = key.Sign(types.VoteExtensionSignBytes(rules.ChainID, commit.GetExtendedVote(0).ToProto()))
		require.NoError(t, err)
		require.NoError(t, rules.Verify(commit.GetExtendedVote(0)))
		require.NoError(t, rules.VerifyCommit(commit))
		spoil(sig)
		require.Error(t, rules.Verify(commit.GetExtendedVote(0)), name)
		require.Error(t, rules.VerifyCommit(commit), name)
	}
}

// countingKey takes any signature.
type countingKey struct {
	crypto.PubKey
	calls *int
}

func (k countingKey) VerifySignature(_, _ []byte) bool {
	*k.calls++
	return true
}

func TestASignatureIsCheckedOnceAndForgottenInTime(t *testing.T) {
	rules, commit := signedBy(t, edKeys(4)...)
	rules.Verified = &Verified{}
	calls := 0
	for _, v := range rules.Validators.Validators {
		v.PubKey = countingKey{v.PubKey, &calls}
	}
	require.NoError(t, rules.Verify(Votes(commit)[0]))
	require.NoError(t, rules.VerifyCommit(commit))
	require.NoError(t, rules.VerifyCommit(commit))
	require.Equal(t, 4, calls)

	key := rules.Verified.key(rules.Validators.Validators[0].PubKey)
	for i := range 3 * keptSignatures {
		key.VerifySignature(fmt.Append(nil, i), nil)
	}
	require.LessOrEqual(t, len(rules.Verified.newer)+len(rules.Verified.older), 2*keptSignatures)
}

// A voter meets each commit twice: from the collector, and in the next block.
func BenchmarkCommitOf64Twice(b *testing.B) {
	rules, commit := signedBy(b, edKeys(64)...)
	for name, fresh := range map[string]func() *Verified{"plain": func() *Verified { return nil }, "remembered": func() *Verified { return &Verified{} }} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				rules.Verified = fresh()
				require.NoError(b, rules.VerifyCommit(commit))
				require.NoError(b, rules.VerifyCommit(commit))
			}
		})
	}
}
