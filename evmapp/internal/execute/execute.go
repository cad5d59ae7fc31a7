// Package execute turns a decided ABCI block into an Ethereum block. Its result
// depends only on that block and the chain before it.
package execute

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/big"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/consensus/misc/eip1559"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/trie"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
	"github.com/linsbft/linsbft/evmapp/internal/staking"
	"github.com/linsbft/linsbft/evmapp/internal/txcodec"
)

const (
	// maxTxBytes keeps a block under EIP-7934's limit, with room for its header.
	maxTxBytes = params.MaxBlockSize - 4096
	// txFramingBytes is the most that RLP adds to a transaction inside a block.
	txFramingBytes = 4
)

var errBlockTooLarge = errors.New("block size limit reached")

// Input is what consensus decided at one height.
type Input struct {
	Height      uint64
	TimeSeconds uint64
	Proposer    []byte   // consensus address
	Offenders   [][]byte // consensus addresses
	Txs         []txcodec.Tx
}

// Outcome tells what became of one transaction.
type Outcome struct {
	GasUsed uint64
	// Skipped is why the transaction is not in the block, and changed nothing.
	// It is nil for one that ran, even if that reverted.
	Skipped error
}

// Result is the effect of one height.
type Result struct {
	Block    *chain.Block // nil if the height changed nothing
	Outcomes []Outcome    // one for each of Input.Txs
	Updates  []abci.ValidatorUpdate
}

// Run executes a height on the head of the chain, and stores nothing. An error
// means that this node is broken, never that the input was bad.
func Run(c *chain.Chain, in Input) (*Result, error) {
	parent, _ := c.Head()
	required := len(in.Offenders) > 0 || idleTooLong(c.Params, parent, in)
	if len(in.Txs) == 0 && !required {
		return &Result{}, nil
	}
	b, err := newBuilder(c, parent, in)
	if err != nil {
		return nil, err
	}
	defer b.release()

	result := &Result{Outcomes: make([]Outcome, len(in.Txs))}
	for _, i := range order(in.Txs) {
		result.Outcomes[i] = b.apply(in.Txs[i].Transaction)
	}
	if len(b.txs) > 0 || required {
		if result.Updates, err = b.settleStakes(in); err != nil {
			return nil, err
		}
		if result.Block, err = b.seal(); err != nil {
			return nil, err
		}
	}
	// A failed read looks like an empty account, so it may have caused a skip.
	if err := errors.Join(b.state.Error(), b.parentState.Error()); err != nil {
		return nil, fmt.Errorf("reading the state: %w", err)
	}
	return result, nil
}

// idleTooLong calls for an empty block, so that time, base fee and unbonding
// move on. It never does so right after a block: an engine that makes a height
// only because the app hash changed must be able to come to rest.
func idleTooLong(p chain.Params, parent *types.Header, in Input) bool {
	return in.Height > chain.HeightOf(parent)+1 && in.TimeSeconds >= parent.Time+p.IdleSeconds
}

type builder struct {
	chain       *chain.Chain
	header      *types.Header
	state       *state.StateDB
	evm         *vm.EVM
	parentState *state.StateDB
	before      staking.Contract // on parentState

	gas      *core.GasPool
	txBytes  uint64
	txs      types.Transactions
	receipts types.Receipts
}

func newBuilder(c *chain.Chain, parent *types.Header, in Input) (*builder, error) {
	config := c.BlockChain().Config()
	b := &builder{chain: c, gas: core.NewGasPool(parent.GasLimit)}
	b.header = &types.Header{
		ParentHash: parent.Hash(),
		Number:     new(big.Int).Add(parent.Number, common.Big1),
		GasLimit:   parent.GasLimit,
		// Ethereum demands a later second, which would outrun the clock here.
		Time:             max(parent.Time, in.TimeSeconds),
		Extra:            chain.HeightExtra(in.Height),
		Difficulty:       new(big.Int),
		MixDigest:        parent.Hash(),
		BaseFee:          eip1559.CalcBaseFee(config, parent),
		BlobGasUsed:      new(uint64),
		ExcessBlobGas:    new(uint64),
		ParentBeaconRoot: new(common.Hash),
	}
	var err error
	if b.parentState, err = c.StateAt(parent); err != nil {
		return nil, err
	}
	if b.state, err = c.StateAt(parent); err != nil {
		return nil, err
	}
	b.before = staking.Contract{EVM: b.newEVM(b.parentState)}
	if b.header.Coinbase, err = b.before.OwnerOf(in.Proposer); err != nil {
		return nil, err
	}
	b.evm = b.newEVM(b.state)
	b.state.StartPrefetcher("evmapp", nil)
	core.PreExecution(context.Background(), b.header.ParentBeaconRoot, parent, config, b.evm, b.header.Number, b.header.Time)
	return b, nil
}

func (b *builder) newEVM(on *state.StateDB) *vm.EVM {
	blocks := b.chain.BlockChain()
	evm := vm.NewEVM(core.NewEVMBlockContext(b.header, blocks, &b.header.Coinbase), on, blocks.Config(), vm.Config{})
	evm.SetJumpDestCache(blocks.JumpDestCache())
	return evm
}

func (b *builder) release() {
	b.state.StopPrefetcher()
	b.evm.Release()
	b.before.EVM.Release()
}

func (b *builder) apply(tx *types.Transaction) Outcome {
	size := tx.Size() + txFramingBytes
	if b.txBytes+size > maxTxBytes {
		return Outcome{Skipped: errBlockTooLarge}
	}
	message, err := core.TransactionToMessage(tx, b.chain.Signer, b.header.BaseFee)
	if err != nil {
		return Outcome{Skipped: err}
	}
	b.state.SetTxContext(tx.Hash(), len(b.txs), 0)
	stateBefore, gasBefore := b.state.Snapshot(), b.gas.Snapshot()
	// The block's hash is not known yet. Receipts are stored without it.
	receipt, _, err := core.ApplyTransactionWithEVM(
		context.Background(), message, b.gas, b.state, b.header.Number, common.Hash{}, b.header.Time, tx, b.evm)
	if err != nil {
		b.state.RevertToSnapshot(stateBefore)
		b.gas.Set(gasBefore)
		return Outcome{Skipped: err}
	}
	b.txBytes += size
	b.txs, b.receipts = append(b.txs, tx), append(b.receipts, receipt)
	return Outcome{GasUsed: receipt.GasUsed}
}

// settleStakes comes after the transactions because go-ethereum's tracers
// replay a block from its parent's state, and know nothing of these calls.
func (b *builder) settleStakes(in Input) ([]abci.ValidatorUpdate, error) {
	contract := staking.Contract{EVM: b.evm}
	for _, offender := range in.Offenders {
		if err := contract.Slash(offender); err != nil {
			return nil, err
		}
	}
	changed, err := contract.EndBlock(in.Height)
	if err != nil || !changed {
		return nil, err
	}
	before, err := b.before.Validators()
	if err != nil {
		return nil, err
	}
	after, err := contract.Validators()
	return staking.Updates(before, after), err
}

// payout gives the proposer the block reward and the base fees, as an EIP-4895
// withdrawal that Ethereum tools can see. The tips reached it as the coinbase.
func (b *builder) payout() types.Withdrawals {
	gwei := new(big.Int).SetUint64(b.header.GasUsed)
	gwei.Mul(gwei, b.header.BaseFee).Div(gwei, big.NewInt(params.GWei))
	gwei.Add(gwei, new(big.Int).SetUint64(b.chain.Params.BlockRewardGwei))
	if gwei.Sign() == 0 || b.header.Coinbase == (common.Address{}) {
		return types.Withdrawals{}
	}
	withdrawal := &types.Withdrawal{Index: b.header.Number.Uint64(), Address: b.header.Coinbase, Amount: math.MaxUint64}
	if gwei.IsUint64() {
		withdrawal.Amount = gwei.Uint64()
	}
	return types.Withdrawals{withdrawal}
}

func (b *builder) seal() (*chain.Block, error) {
	header := b.header
	header.GasUsed = b.gas.Used()
	body := &types.Body{Transactions: b.txs, Withdrawals: b.payout()}
	// There is no beacon deposit contract, so there are no logs to search.
	requests, _, err := core.PostExecution(
		context.Background(), b.evm.ChainConfig(), header.Number, header.Time, nil, body.Withdrawals, b.evm, 0)
	if err != nil {
		return nil, err
	}
	header.RequestsHash = new(types.CalcRequestsHash(requests))
	header.Root = b.state.IntermediateRoot(b.evm.GetRules())
	block := types.NewBlock(header, body, b.receipts, trie.NewStackTrie(nil))
	return &chain.Block{Block: block, Receipts: b.receipts, State: b.state}, nil
}
