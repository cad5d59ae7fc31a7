package load

import (
	"context"
	"crypto/ecdsa"
	"fmt"
	"math/big"
	"runtime"
	"slices"
	"sync"

	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	evm "github.com/ethereum/go-ethereum/core/vm/runtime"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/evmapp/contracts"
)

const (
	// holders is a multiple of each case's number of validators, so that a sender
	// always uses the same node and its nonces arrive in order.
	holders     = 960
	transferGas = 50_000
	// balanceSlot is where Token.sol keeps balanceOf.
	balanceSlot = 1
	// The fee cap outlasts hundreds of full blocks, each of which raises the base fee.
	feeCapBits, etherBits, tokenBits = 120, 170, 100
)

var tokenAddress = common.HexToAddress("0x70ce70ce70ce70ce70ce70ce70ce70ce70ce70ce")

// Transfers is the load for evmapp: ERC-20 transfers among a fixed set of holders.
type Transfers struct {
	keys      []*ecdsa.PrivateKey
	addresses []common.Address
	signer    types.Signer
	selector  []byte
	signed    [][]byte
}

// NewTransfers returns the load. It is the same in every run, so one signing serves them all.
func NewTransfers() (*Transfers, error) {
	t := &Transfers{
		signer:   types.LatestSignerForChainID(new(big.Int).SetUint64(evmapp.NewGenesis().ChainID)),
		selector: contracts.TokenABI().Methods["transfer"].ID,
	}
	for i := range holders {
		key, err := crypto.ToECDSA(crypto.Keccak256(fmt.Appendf(nil, "benchmark holder %d", i)))
		if err != nil {
			return nil, err
		}
		t.keys, t.addresses = append(t.keys, key), append(t.addresses, crypto.PubkeyToAddress(key.PublicKey))
	}
	return t, nil
}

// Presign signs the first count transfers now, so that signing takes no CPU from a run.
func (t *Transfers) Presign(ctx context.Context, count int) {
	more := make([][]byte, max(0, count-len(t.signed)))
	var group sync.WaitGroup
	for first := range runtime.NumCPU() {
		group.Go(func() {
			for i := first; i < len(more) && ctx.Err() == nil; i += runtime.NumCPU() {
				more[i] = t.Tx(len(t.signed) + i)
			}
		})
	}
	group.Wait()
	if ctx.Err() == nil {
		t.signed = append(t.signed, more...)
	}
}

func power(bits uint) *big.Int { return new(big.Int).Lsh(big.NewInt(1), bits) }

func word(value int) []byte { return common.BigToHash(big.NewInt(int64(value))).Bytes() }

// Prepare puts the token and its holders into the genesis.
func (t *Transfers) Prepare(doc *cmttypes.GenesisDoc, blockTxs int) (err error) {
	genesis := evmapp.NewGenesis()
	if blockTxs > 0 {
		genesis.GasLimit = uint64(blockTxs) * transferGas
	}
	genesis.MaxValidators = uint16(len(doc.Validators))
	for i, validator := range doc.Validators {
		genesis.AddValidator(validator.PubKey.Bytes(), common.BigToAddress(big.NewInt(int64(1<<32+i))), evmapp.Ether(1000))
	}
	token := types.Account{Balance: new(big.Int), Storage: map[common.Hash]common.Hash{}}
	if token.Code, _, _, err = evm.Create(append(contracts.TokenCreationCode(), word(0)...), nil); err != nil {
		return fmt.Errorf("running the token's constructor: %w", err)
	}
	for _, address := range t.addresses {
		genesis.Alloc[address] = types.Account{Balance: power(etherBits)}
		token.Storage[balanceKey(address)] = common.BigToHash(power(tokenBits))
	}
	genesis.Alloc[tokenAddress] = token
	doc.AppState, err = genesis.AppState()
	return err
}

func balanceKey(holder common.Address) common.Hash {
	return crypto.Keccak256Hash(common.LeftPadBytes(holder[:], common.HashLength), word(balanceSlot))
}

// Tx returns the transfer with a number. Its amount is that number plus one.
func (t *Transfers) Tx(number int) []byte {
	if number < len(t.signed) {
		return t.signed[number]
	}
	sender, nonce := number%holders, number/holders
	receiver := t.addresses[(sender+1+nonce%(holders-1))%holders]
	raw, err := types.MustSignNewTx(t.keys[sender], t.signer, &types.DynamicFeeTx{
		ChainID: t.signer.ChainID(), Nonce: uint64(nonce), To: &tokenAddress,
		Gas: transferGas, GasTipCap: big.NewInt(1), GasFeeCap: power(feeCapBits),
		Data: slices.Concat(t.selector, common.LeftPadBytes(receiver[:], common.HashLength), word(number+1)),
	}).MarshalBinary()
	if err != nil {
		panic(fmt.Sprintf("encoding our own transfer: %v", err))
	}
	return raw
}

// Number undoes Tx.
func (t *Transfers) Number(raw []byte) (int, bool) {
	var tx types.Transaction
	if tx.UnmarshalBinary(raw) != nil || len(tx.Data()) != len(t.selector)+2*common.HashLength {
		return 0, false
	}
	return int(common.BytesToHash(tx.Data()).Big().Int64()) - 1, true
}

// CanFail is true: a block skips a transfer that is ahead of its sender's nonce.
func (*Transfers) CanFail() bool { return true }
