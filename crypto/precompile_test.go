package crypto

import (
	"math/big"
	"slices"
	"testing"

	gnark "github.com/consensys/gnark-crypto/ecc/bn254"
	"github.com/consensys/gnark-crypto/ecc/bn254/fp"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/stretchr/testify/require"
)

func precompile(t *testing.T, address byte, input ...[]byte) []byte {
	output, err := vm.PrecompiledContractsIstanbul[common.BytesToAddress([]byte{address})].Run(slices.Concat(input...))
	require.NoError(t, err)
	return output
}

// contractHash follows the steps in docs/threshold-keys.md, without kyber.
func contractHash(t *testing.T, msg []byte) []byte {
	tag := []byte("LINSBFT-V01-BN254G1_XMD:KECCAK-256_SVDW_RO_")
	tag = append(tag, byte(len(tag)))
	first := Keccak(make([]byte, 136), msg, []byte{0, 96, 0}, tag)
	var expanded []byte
	previous := make([]byte, 32)
	for i := byte(1); i <= 3; i++ {
		for k := range previous {
			previous[k] ^= first[k]
		}
		previous = Keccak(previous, []byte{i}, tag)
		expanded = append(expanded, previous...)
	}
	var points [][]byte
	for half := range slices.Chunk(expanded, 48) {
		point := gnark.MapToG1(*new(fp.Element).SetBigInt(new(big.Int).SetBytes(half)))
		points = append(points, point.Marshal())
	}
	return precompile(t, 0x06, points...)
}

func TestBN254SignaturePassesThePairingPrecompile(t *testing.T) {
	_, _, _, generator := gnark.Generators()
	negated := generator.Neg(&generator).Marshal()
	for _, band := range bands {
		c := newChain(t, epochConfig(BN254, band, 5, 1)).finish()
		signature := c.requireSigns(c.shares(0))
		check := func(msg []byte) int64 {
			output := precompile(t, 0x08, signature, negated, contractHash(t, msg), c.key().GroupKey())
			return new(big.Int).SetBytes(output).Int64()
		}
		require.EqualValues(t, 1, check(message))
		require.EqualValues(t, 0, check([]byte("another vote")))
	}
}

func TestBN254HashMatchesTheContractRecipe(t *testing.T) {
	suite, err := BN254.suite()
	require.NoError(t, err)
	for length := range 200 {
		msg := slices.Repeat([]byte{7}, length)
		hashed, err := suite.Hash(msg).MarshalBinary()
		require.NoError(t, err)
		require.Equal(t, contractHash(t, msg), hashed)
	}
}
