package ethrpc

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"runtime"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/history"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/eth/ethconfig"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/version"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
	"github.com/linsbft/linsbft/evmapp/internal/pool"
	"github.com/linsbft/linsbft/evmapp/internal/txcodec"
)

const (
	// maxFeeWei guards users against a slip of the finger, as geth does.
	maxFeeWei = params.Ether
	// maxReceiptWait ends before the server's write time-out would.
	maxReceiptWait = 20 * time.Second
)

// receipt is how go-ethereum renders one.
type receipt = map[string]any

type receiptSource interface {
	GetTransactionReceipt(ctx context.Context, hash common.Hash) (receipt, error)
}

// sendAPI holds the eth methods that send a transaction and report on it.
type sendAPI struct {
	chain    *chain.Chain
	pool     *pool.Pool
	decoder  *txcodec.Decoder
	receipts receiptSource
}

// SendRawTransaction admits a transaction and queues it for the engine.
func (api *sendAPI) SendRawTransaction(raw hexutil.Bytes) (common.Hash, error) {
	tx, err := api.decoder.Decode(raw)
	if err != nil {
		return common.Hash{}, err
	}
	if !tx.Protected() {
		return common.Hash{}, errors.New("transaction has no chain id (EIP-155), so anyone could replay it on another chain")
	}
	if fee := new(big.Int).Sub(tx.Cost(), tx.Value()); fee.Cmp(big.NewInt(maxFeeWei)) > 0 {
		return common.Hash{}, fmt.Errorf("transaction may cost %s wei in fees, and the limit is 1 ether", fee)
	}
	if err := api.pool.Send(tx); err != nil {
		return common.Hash{}, err
	}
	return tx.Hash(), nil
}

// SendRawTransactionSync also waits for the receipt (EIP-7966).
func (api *sendAPI) SendRawTransactionSync(ctx context.Context, raw hexutil.Bytes, timeoutMs *uint32) (receipt, error) {
	hash, err := api.SendRawTransaction(raw)
	if err != nil {
		return nil, err
	}
	wait := maxReceiptWait
	if timeoutMs != nil && *timeoutMs > 0 {
		wait = min(wait, time.Duration(*timeoutMs)*time.Millisecond)
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()

	heads := make(chan core.ChainHeadEvent)
	subscription := buffered(api.chain.APIBackend.SubscribeChainHeadEvent, heads, 1)
	defer subscription.Unsubscribe()
	for {
		if found, err := api.GetTransactionReceipt(ctx, hash); found != nil || err != nil {
			return found, err
		}
		select {
		case <-heads:
		case <-ctx.Done():
			return nil, noReceiptError{hash}
		}
	}
}

// GetTransactionReceipt answers only once the receipt's block is the latest
// one, so that the caller's next read sees the transaction's effects.
func (api *sendAPI) GetTransactionReceipt(ctx context.Context, hash common.Hash) (receipt, error) {
	found, err := api.receipts.GetTransactionReceipt(ctx, hash)
	api.chain.Head()
	return found, err
}

// noReceiptError has the code and data that EIP-7966 gives a time-out.
type noReceiptError struct{ hash common.Hash }

func (noReceiptError) Error() string    { return "transaction is in the pool but has no receipt yet" }
func (noReceiptError) ErrorCode() int   { return 4 }
func (e noReceiptError) ErrorData() any { return e.hash }

// feeAPI suggests fees even just after state sync, when go-ethereum's oracle
// lacks the blocks that it samples.
type feeAPI struct{ chain *chain.Chain }

// MaxPriorityFeePerGas suggests a tip.
func (api feeAPI) MaxPriorityFeePerGas(ctx context.Context) (*hexutil.Big, error) {
	tip, err := api.chain.APIBackend.SuggestGasTipCap(ctx)
	if pruned := new(history.PrunedHistoryError); errors.As(err, &pruned) {
		tip, err = ethconfig.Defaults.Miner.GasPrice, nil
	}
	return (*hexutil.Big)(tip), err
}

// GasPrice suggests a price for a legacy transaction.
func (api feeAPI) GasPrice(ctx context.Context) (*hexutil.Big, error) {
	tip, err := api.MaxPriorityFeePerGas(ctx)
	if err != nil {
		return nil, err
	}
	return (*hexutil.Big)(new(big.Int).Add(tip.ToInt(), api.chain.APIBackend.BaseFee(ctx))), nil
}

type web3API struct{}

// ClientVersion names the software.
func (web3API) ClientVersion() string {
	return fmt.Sprintf("evmapp/go-ethereum-v%d.%d.%d/%s-%s/%s",
		version.Major, version.Minor, version.Patch, runtime.GOOS, runtime.GOARCH, runtime.Version())
}

// Sha3 returns the Keccak-256 of its input.
func (web3API) Sha3(input hexutil.Bytes) hexutil.Bytes { return crypto.Keccak256(input) }

// noFilesAPI replaces the tracing methods that let a caller read or write this node's files.
type noFilesAPI struct{}

var errNoFiles = errors.New("tracing from or to files is not offered")

func (noFilesAPI) TraceBlockFromFile(*string, *struct{}) error               { return errNoFiles }
func (noFilesAPI) StandardTraceBlockToFile(*common.Hash, *struct{}) error    { return errNoFiles }
func (noFilesAPI) StandardTraceBadBlockToFile(*common.Hash, *struct{}) error { return errNoFiles }
