package load

import (
	"encoding/binary"
	"math/rand/v2"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

// A transaction is two bytes of key, "=", its number, and noise. The first two
// parts use only bytes from 0x80 up, which mean nothing to kvstore.
const (
	highBit     = 0x80
	numberStart = 3
	numberBytes = 6
)

// KVStore is the load for CometBFT's kvstore. It overwrites 4,096 keys, so that
// the application's state stays small and a node's memory is the engine's.
type KVStore struct{}

// Prepare caps blocks by gas, of which kvstore asks 1 for each transaction.
func (KVStore) Prepare(doc *types.GenesisDoc, blockTxs int) error {
	if blockTxs > 0 {
		doc.ConsensusParams.Block.MaxGas = int64(blockTxs)
	}
	return nil
}

// Tx returns the transaction with a number.
func (KVStore) Tx(number int) []byte {
	noise := rand.NewPCG(uint64(number), uint64(number))
	tx := make([]byte, 0, plan.TxBytes+8)
	tx = append(tx, highBit|byte(number&63), highBit|byte(number>>6&63), '=')
	for i := range numberBytes {
		tx = append(tx, highBit|byte(number>>(7*i)))
	}
	for len(tx) < plan.TxBytes {
		tx = binary.LittleEndian.AppendUint64(tx, noise.Uint64())
	}
	for i := numberStart; i < len(tx); i++ {
		if tx[i] == '=' || tx[i] == ':' {
			tx[i] |= highBit
		}
	}
	return tx[:plan.TxBytes]
}

// Number undoes Tx.
func (KVStore) Number(tx []byte) (number int, ok bool) {
	if len(tx) != plan.TxBytes {
		return 0, false
	}
	for i := range numberBytes {
		number |= int(tx[numberStart+i]&^highBit) << (7 * i)
	}
	return number, true
}

// CanFail is false: kvstore executes whatever is in a block.
func (KVStore) CanFail() bool { return false }
