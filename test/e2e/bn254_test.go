//go:build e2e

package e2e

import (
	"math/big"
	"slices"
	"testing"

	gnark "github.com/consensys/gnark-crypto/ecc/bn254"
	"github.com/drand/kyber"
	"github.com/drand/kyber/pairing/bn254"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

func TestABN254CertificatePassesThePairingPrecompile(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 5, Params: home.Params{Mode: home.Pipelined, Curve: home.CurveBN254}})
	network.Start()
	epoch := waitSignedEpoch(t, network, network.Nodes[0], 0)
	network.CheckChain([]testnet.Committed{network.Nodes[0].Commit("curve=bn254")})

	suite := bn254.NewSuite()
	suite.SetDomainG1([]byte("LINSBFT-V01-BN254G1_XMD:KECCAK-256_SVDW_RO_"))
	_, _, _, generator := gnark.Generators()
	negated := generator.Neg(&generator).Marshal()
	pairs := func(message []byte) int64 {
		hashed, err := suite.G1().Point().(kyber.HashablePoint).Hash(message).MarshalBinary()
		require.NoError(t, err)
		input := slices.Concat(epoch.proof.Certificate.ThresholdSignature, negated, hashed, epoch.GroupKey())
		output, err := vm.PrecompiledContractsIstanbul[common.BytesToAddress([]byte{8})].Run(input)
		require.NoError(t, err)
		return new(big.Int).SetBytes(output).Int64()
	}
	require.EqualValues(t, 1, pairs(epoch.message()))
	require.EqualValues(t, 0, pairs([]byte("another vote")))
}
