package chain

import (
	"crypto/sha256"
	"math/bits"

	"github.com/cometbft/cometbft/types"
)

// DataHash returns what [types.Txs.Hash] does, from the transactions' keys, which are its leaves.
func DataHash(keys []types.TxKey) []byte {
	root := sha256.Sum256(nil)
	if len(keys) > 0 {
		root = subtree(keys)
	}
	return root[:]
}

// subtree follows RFC 6962.
func subtree(keys []types.TxKey) [sha256.Size]byte {
	var node [1 + 2*sha256.Size]byte
	if len(keys) == 1 {
		copy(node[1:], keys[0][:])
		return sha256.Sum256(node[:1+sha256.Size])
	}
	split := 1 << (bits.Len(uint(len(keys)-1)) - 1)
	left, right := subtree(keys[:split]), subtree(keys[split:])
	node[0] = 1
	copy(node[1:], left[:])
	copy(node[1+sha256.Size:], right[:])
	return sha256.Sum256(node[:])
}
