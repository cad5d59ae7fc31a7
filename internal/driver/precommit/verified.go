package precommit

import (
	"crypto/sha256"
	"encoding/binary"
	"sync"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/batch"
	"github.com/cometbft/cometbft/crypto/ed25519"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
)

// keptSignatures is the least that are remembered: those of two heights in
// the largest committee, with their extensions'. At most twice as many are.
const keptSignatures = 4096

// Verified remembers valid signatures. A precommit comes alone, in a commit and in the next block,
// and is checked the first time only. The rules stay CometBFT's own: its checks run on keys that remember.
//
// The zero value is ready for concurrent use, and nil remembers nothing.
type Verified struct {
	mu           sync.Mutex
	newer, older map[fingerprint]bool
}

type fingerprint [sha256.Size]byte

func fingerprintOf(key crypto.PubKey, message, signature []byte) fingerprint {
	joined := make([]byte, 0, 512)
	for _, part := range [][]byte{[]byte(key.Type()), key.Bytes(), signature, message} {
		joined = append(binary.AppendUvarint(joined, uint64(len(part))), part...)
	}
	return sha256.Sum256(joined)
}

func (v *Verified) has(f fingerprint) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.newer[f] || v.older[f]
}

func (v *Verified) add(f fingerprint) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.newer == nil || len(v.newer) >= keptSignatures {
		v.newer, v.older = map[fingerprint]bool{}, v.newer
	}
	v.newer[f] = true
}

// rememberingKey asks the key only about what is not known to be valid.
type rememberingKey struct {
	crypto.PubKey
	verified *Verified
}

// Type keeps CometBFT from its batch verifier, which would pass VerifySignature by.
func (rememberingKey) Type() string { return "remembering" }

func (k rememberingKey) VerifySignature(message, signature []byte) bool {
	f := fingerprintOf(k.PubKey, message, signature)
	if k.verified.has(f) {
		return true
	}
	valid := k.PubKey.VerifySignature(message, signature)
	if valid {
		k.verified.add(f)
	}
	return valid
}

func (v *Verified) key(key crypto.PubKey) crypto.PubKey {
	if v == nil {
		return key
	}
	return rememberingKey{key, v}
}

// setFor returns a copy of a set that is good only for verifying a commit, which has passed ValidateBasic.
func (v *Verified) setFor(chainID string, set *types.ValidatorSet, commit *types.Commit) *types.ValidatorSet {
	if v == nil || set.IsNilOrEmpty() || commit.Size() != set.Size() {
		return set
	}
	v.learn(chainID, set, commit)
	remembering := set.Copy()
	for _, validator := range remembering.Validators {
		validator.PubKey = v.key(validator.PubKey)
	}
	remembering.Proposer = remembering.Validators[0]
	return remembering
}

// learn checks a commit's unknown Ed25519 signatures in one batch, which costs about half as much.
func (v *Verified) learn(chainID string, set *types.ValidatorSet, commit *types.Commit) {
	verifier := ed25519.NewBatchVerifier()
	var added []fingerprint
	for i, sig := range commit.Signatures {
		key := set.Validators[i].PubKey
		if sig.BlockIDFlag == types.BlockIDFlagAbsent || !batch.SupportsBatchVerifier(key) {
			continue
		}
		message := commit.VoteSignBytes(chainID, int32(i))
		if f := fingerprintOf(key, message, sig.Signature); !v.has(f) && verifier.Add(key, message, sig.Signature) == nil {
			added = append(added, f)
		}
	}
	if len(added) < 2 {
		return
	}
	if valid, _ := verifier.Verify(); valid {
		for _, f := range added {
			v.add(f)
		}
	}
}

// ValidateBlock is [chain.Validate].
func (v *Verified) ValidateBlock(state sm.State, block *types.Block) error {
	state.LastValidators = v.setFor(state.ChainID, state.LastValidators, block.LastCommit)
	return chain.Validate(state, block)
}
