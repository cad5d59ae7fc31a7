package staking

import (
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/vm"
)

// VerifierAddress is the precompile that checks proofs of possession.
var VerifierAddress = common.HexToAddress("0x1001")

const (
	verifierGas       = 6000
	verifierInputSize = ed25519.PubKeySize + common.HashLength + ed25519.SignatureSize
)

// go-ethereum's RPC services make their own EVMs from this table and offer no
// hook, so only an entry here lets eth_estimateGas and tracing run a deposit.
func init() {
	vm.PrecompiledContractsOsaka[VerifierAddress] = verifier{}
	vm.PrecompiledAddressesOsaka = append(vm.PrecompiledAddressesOsaka, VerifierAddress)
}

// verifier takes a key, a 32-byte message and a signature. It returns the word
// 1 if the signature is valid under the engine's rules (ZIP 215), else 0.
type verifier struct{}

func (verifier) Name() string { return "ED25519VERIFY" }

func (verifier) RequiredGas([]byte) uint64 { return verifierGas }

func (verifier) Run(input []byte) ([]byte, error) {
	word := make([]byte, common.HashLength)
	if len(input) == verifierInputSize && ed25519.PubKey(input[:32]).VerifySignature(input[32:64], input[64:]) {
		word[common.HashLength-1] = 1
	}
	return word, nil
}
