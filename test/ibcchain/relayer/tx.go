package relayer

import (
	"context"
	"fmt"

	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	authsigning "github.com/cosmos/cosmos-sdk/x/auth/signing"
)

// gasLimit has room for a packet behind several headers.
const gasLimit = 10_000_000

// Send signs messages as one transaction, and returns once a block has executed it with success.
func (c *Chain) Send(ctx context.Context, key cryptotypes.PrivKey, messages ...sdk.Msg) (*coretypes.ResultTx, error) {
	what := fmt.Sprintf("%T", messages[len(messages)-1])
	tx, err := c.sign(ctx, key, messages)
	if err != nil {
		return nil, fmt.Errorf("signing %s: %w", what, err)
	}
	checked, err := c.rpc.BroadcastTxSync(ctx, tx)
	if err != nil {
		return nil, fmt.Errorf("sending %s: %w", what, err)
	}
	if checked.Code != 0 {
		return nil, fmt.Errorf("%s refused %s: %s", c.Queries.ChainID, what, checked.Log)
	}
	var result *coretypes.ResultTx
	err = c.await(ctx, what, func() (err error) {
		result, err = c.rpc.Tx(ctx, checked.Hash, false)
		return err
	})
	if err != nil {
		return nil, err
	}
	if result.TxResult.Code != 0 {
		return nil, fmt.Errorf("%s failed on %s at height %d: %s", what, c.Queries.ChainID, result.Height, result.TxResult.Log)
	}
	return result, nil
}

func (c *Chain) sign(ctx context.Context, key cryptotypes.PrivKey, messages []sdk.Msg) ([]byte, error) {
	const mode = signing.SignMode_SIGN_MODE_DIRECT
	number, sequence, err := c.Queries.AccountRetriever.GetAccountNumberSequence(c.Queries, Address(key))
	if err != nil {
		return nil, err
	}
	tx := c.Queries.TxConfig.NewTxBuilder()
	tx.SetGasLimit(gasLimit)
	if err := tx.SetMsgs(messages...); err != nil {
		return nil, err
	}
	// The signed bytes name the signer, so a blank signature goes in first.
	blank := signing.SignatureV2{PubKey: key.PubKey(), Data: &signing.SingleSignatureData{SignMode: mode}, Sequence: sequence}
	if err := tx.SetSignatures(blank); err != nil {
		return nil, err
	}
	signer := authsigning.SignerData{
		Address: Address(key).String(), ChainID: c.Queries.ChainID, AccountNumber: number, Sequence: sequence, PubKey: key.PubKey(),
	}
	signature, err := clienttx.SignWithPrivKey(ctx, mode, signer, tx, key, c.Queries.TxConfig, sequence)
	if err != nil {
		return nil, err
	}
	if err := tx.SetSignatures(signature); err != nil {
		return nil, err
	}
	return c.Queries.TxConfig.TxEncoder()(tx.GetTx())
}
