package staking

import (
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/tracing"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/params"

	"github.com/linsbft/linsbft/evmapp/contracts"
)

// Rules mirrors IStaking.Rules.
type Rules struct {
	MinStake         *big.Int
	MaxValidators    uint16
	SlashBasisPoints uint16
	LeavingHeights   uint64
	EvidenceHeights  uint64
	EvidenceSeconds  uint64
}

// GenesisAccount returns the contract as it stands after the first deposits,
// and the validators that they make. owners[i] owns deposits[i].
func GenesisAccount(config *params.ChainConfig, rules Rules, deposits []contracts.Seat, owners []common.Address) (types.Account, []contracts.Seat, error) {
	account := types.Account{
		Nonce:   1,
		Code:    contracts.StakingRuntimeCode(),
		Balance: new(big.Int),
		Storage: map[common.Hash]common.Hash{},
	}
	for _, deposit := range deposits {
		account.Balance.Add(account.Balance, deposit.Stake)
	}

	// Running the contract and noting its writes keeps its layout out of Go.
	scratch, err := state.New(types.EmptyRootHash, state.NewDatabaseForTesting())
	if err != nil {
		return types.Account{}, nil, err
	}
	scratch.SetCode(contractAddress, account.Code, tracing.CodeChangeGenesis)
	recorder := state.NewHookedState(scratch, &tracing.Hooks{
		OnStorageChange: func(_ common.Address, slot, _, value common.Hash) { account.Storage[slot] = value },
	})
	block := vm.BlockContext{
		CanTransfer: core.CanTransfer,
		Transfer:    core.Transfer,
		BlockNumber: new(big.Int),
		Random:      new(common.Hash),
	}
	contract := Contract{vm.NewEVM(block, recorder, config, vm.Config{})}
	defer contract.EVM.Release()
	if _, err := contract.call("initialize", rules, deposits, owners); err != nil {
		return types.Account{}, nil, err
	}
	validators, err := contract.Validators()
	return account, validators, err
}
