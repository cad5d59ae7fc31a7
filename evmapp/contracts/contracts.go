// Package contracts holds the chain's Solidity contracts in compiled form.
// Run scripts/compile-contracts after changing one.
package contracts

import (
	_ "embed"
	"fmt"
	"strings"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
)

var (
	//go:embed compiled/Staking.abi
	stakingABI string
	//go:embed compiled/Staking.runtime.bin
	stakingCode string
	//go:embed compiled/Token.abi
	tokenABI string
	//go:embed compiled/Token.bin
	tokenCode string
)

// StakingAddress returns where the staking contract lives on every chain.
func StakingAddress() common.Address { return common.HexToAddress("0x1000") }

// StakingABI returns the staking contract's interface, which IStaking.sol describes.
func StakingABI() abi.ABI { return parse(stakingABI) }

// StakingRuntimeCode returns the code that genesis puts at StakingAddress.
func StakingRuntimeCode() []byte { return common.FromHex(strings.TrimSpace(stakingCode)) }

// TokenABI returns the interface of the ERC-20 test token.
func TokenABI() abi.ABI { return parse(tokenABI) }

// TokenCreationCode returns the code that deploys the test token. Its
// constructor takes the supply, which goes to the deployer.
func TokenCreationCode() []byte { return common.FromHex(strings.TrimSpace(tokenCode)) }

func parse(definition string) abi.ABI {
	parsed, err := abi.JSON(strings.NewReader(definition))
	if err != nil {
		panic(fmt.Sprintf("contracts: embedded ABI is corrupt: %v", err))
	}
	return parsed
}
