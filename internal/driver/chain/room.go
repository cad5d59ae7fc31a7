package chain

import (
	"github.com/cometbft/cometbft/mempool"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
)

// MaxBlockBytes resolves the parameter's -1.
func MaxBlockBytes(state sm.State) int64 {
	if state.ConsensusParams.Block.MaxBytes == -1 {
		return types.MaxBlockSizeBytes
	}
	return state.ConsensusParams.Block.MaxBytes
}

// Room returns the bytes that the next block has for transactions and evidence. It is the same in every build.
// CometBFT's own sum differs between releases, since it allows each validator the longest signature that it knows.
func Room(state sm.State) int64 {
	// The block holds a commit by the last validators. Counting the present ones too keeps the first block like the rest.
	signatures := max(commitBytes(state.LastValidators), commitBytes(state.Validators))
	return max(0, MaxBlockBytes(state)-types.MaxOverheadForBlock-types.MaxHeaderBytes-types.MaxCommitOverheadBytes-signatures)
}

// PreCheck keeps out of the mempool a transaction that no block has room for.
func PreCheck(state sm.State) mempool.PreCheckFunc { return mempool.PreCheckMaxBytes(Room(state)) }

// commitBytes returns the most that a set's entries take in a commit: each has a flag, an address, a time and a signature.
func commitBytes(set *types.ValidatorSet) (total int64) {
	if set == nil {
		return 0
	}
	for _, v := range set.Validators {
		switch v.PubKey.Type() {
		case "ed25519", "secp256k1":
			total += 111
		case "secp256k1eth":
			total += 112
		case "bls12_381":
			total += 144
		default:
			total += 3358 // ML-DSA, the longest
		}
	}
	return total
}
