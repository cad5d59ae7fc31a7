// Package relayer is an IBC relayer for tests. It reaches each chain through one
// node's RPC, and learns all it needs from events, headers and proofs.
package relayer

import (
	"context"
	"fmt"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/cosmos/cosmos-sdk/client"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
)

const (
	// patience only tells a stall from a slow machine.
	patience     = 2 * time.Minute
	pollInterval = 25 * time.Millisecond
)

// Chain is a chain as one of its nodes shows it.
type Chain struct {
	// Queries carries the modules' query clients over RPC.
	Queries client.Context

	rpc *rpchttp.HTTP
	key cryptotypes.PrivKey
}

// NewChain returns the chain behind an RPC address. The key signs what is relayed to it.
func NewChain(encoding client.Context, id, address string, key cryptotypes.PrivKey) (*Chain, error) {
	// The SDK's queries ignore their context, so the client needs a limit of its own.
	rpc, err := rpchttp.NewWithTimeout(address, "/websocket", uint(patience/time.Second))
	if err != nil {
		return nil, err
	}
	return &Chain{Queries: encoding.WithChainID(id).WithClient(rpc), rpc: rpc, key: key}, nil
}

// Address returns the account of a key.
func Address(key cryptotypes.PrivKey) sdk.AccAddress {
	return sdk.AccAddress(key.PubKey().Address())
}

// Height returns a height of this chain as IBC writes it.
func (c *Chain) Height(height int64) clienttypes.Height {
	return clienttypes.NewHeight(clienttypes.ParseChainID(c.Queries.ChainID), uint64(height))
}

func (c *Chain) signer() string {
	return Address(c.key).String()
}

// await calls check until it returns nil.
func (c *Chain) await(ctx context.Context, what string, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		err := check()
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("waiting for %s on %s: %w", what, c.Queries.ChainID, err)
		case <-time.After(pollInterval):
		}
	}
}
