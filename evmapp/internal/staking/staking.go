// Package staking is the chain's side of the staking contract: its genesis
// state, the calls that only the chain may make, and validator updates.
package staking

import (
	"errors"
	"fmt"
	"math/big"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/params"
	"github.com/holiman/uint256"

	"github.com/linsbft/linsbft/evmapp/contracts"
)

// systemGas is paid by nobody. It covers the dearest call, a genesis of 1,024 validators.
const systemGas = 1 << 30

var (
	contractABI     = contracts.StakingABI()
	contractAddress = contracts.StakingAddress()
)

// power is the stake in whole ether. Slashing can leave the last validator
// with less, and a power of 0 would remove it.
func power(s contracts.Seat) int64 {
	return max(1, new(big.Int).Div(s.Stake, big.NewInt(params.Ether)).Int64())
}

// Updates returns what turns one validator set into another, in a fixed order.
func Updates(before, after []contracts.Seat) []abci.ValidatorUpdate {
	previous := make(map[[32]byte]int64, len(before))
	for _, seat := range before {
		previous[seat.Key] = power(seat)
	}
	var updates []abci.ValidatorUpdate
	for _, seat := range after {
		if previous[seat.Key] != power(seat) {
			updates = append(updates, abci.Ed25519ValidatorUpdate(seat.Key[:], power(seat)))
		}
		delete(previous, seat.Key)
	}
	for _, seat := range before {
		if _, removed := previous[seat.Key]; removed {
			updates = append(updates, abci.Ed25519ValidatorUpdate(seat.Key[:], 0))
		}
	}
	return updates
}

// Contract calls the staking contract as the system, outside any transaction.
type Contract struct{ EVM *vm.EVM }

// OwnerOf returns the owner of a validator, or the zero address if it has none.
func (c Contract) OwnerOf(consensusAddress []byte) (common.Address, error) {
	return ask[common.Address](c, "ownerOf", [20]byte(common.BytesToAddress(consensusAddress)))
}

// Validators returns the validator set, largest stake first.
func (c Contract) Validators() ([]contracts.Seat, error) {
	return ask[[]contracts.Seat](c, "validators")
}

// Slash punishes a validator. It ignores one that has no deposit.
func (c Contract) Slash(consensusAddress []byte) error {
	_, err := c.call("slash", [20]byte(common.BytesToAddress(consensusAddress)))
	return err
}

// EndBlock moves unbonding on, and tells whether the validators may have changed.
func (c Contract) EndBlock(height uint64) (bool, error) { return ask[bool](c, "endBlock", height) }

func ask[T any](c Contract, method string, args ...any) (T, error) {
	var answer T
	output, err := c.call(method, args...)
	if err == nil {
		err = contractABI.UnpackIntoInterface(&answer, method, output)
	}
	return answer, err
}

func (c Contract) call(method string, args ...any) ([]byte, error) {
	input, err := contractABI.Pack(method, args...)
	if err != nil {
		return nil, fmt.Errorf("staking call %s: %w", method, err)
	}
	state, rules := c.EVM.StateDB, c.EVM.GetRules()
	c.EVM.SetTxContext(vm.TxContext{Origin: params.SystemAddress, GasPrice: new(uint256.Int)})
	state.SetTxContext(common.Hash{}, 0, 0)
	state.Prepare(rules, params.SystemAddress, common.Address{}, &contractAddress, nil, nil)
	output, _, err := c.EVM.Call(params.SystemAddress, contractAddress, input, vm.NewGasBudget(systemGas, 0), new(uint256.Int))
	state.Finalise(rules)
	if err != nil {
		if reason, unpackErr := abi.UnpackRevert(output); unpackErr == nil {
			err = errors.New(reason)
		}
		return nil, fmt.Errorf("staking call %s: %w", method, err)
	}
	return output, nil
}
