package contracts

import (
	"fmt"
	"math/big"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
)

// Seat mirrors IStaking.Seat: a validator's consensus key and its stake in wei.
type Seat struct {
	Key   [32]byte
	Stake *big.Int
}

// Deposit mirrors IStaking.Deposit.
type Deposit struct {
	Owner       common.Address
	Stake       *big.Int
	Status      uint8
	Slashed     bool
	UntilHeight uint64
	UntilTime   uint64
}

// StatusName returns "none", "bonded", "leaving" or "unbonding".
func (d Deposit) StatusName() string {
	if names := []string{"none", "bonded", "leaving", "unbonding"}; int(d.Status) < len(names) {
		return names[d.Status]
	}
	return fmt.Sprintf("unknown (%d)", d.Status)
}

// ProvePossession returns the arguments of deposit for one owner on one chain.
// It builds the message itself: signing what a node's proofMessage answered
// would let that node choose what the consensus key signs.
func ProvePossession(secret ed25519.PrivKey, chainID *big.Int, owner common.Address) (key [32]byte, proof []byte, err error) {
	key = [32]byte(secret.PubKey().Bytes())
	message := crypto.Keccak256([]byte("linsbft/evm/deposit/v1"), common.BigToHash(chainID).Bytes(), owner[:], key[:])
	proof, err = secret.Sign(message)
	return key, proof, err
}
