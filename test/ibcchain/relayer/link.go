package relayer

import (
	"context"
	"fmt"

	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
)

// Port is the port of both ends of every channel.
const Port = transfertypes.PortID

// End is one chain's side of a transfer channel.
type End struct {
	// Client, Connection and Channel are the identifiers on this chain.
	Client, Connection, Channel string

	chain *Chain
	other *End
}

// Open creates a client on each chain, a connection and a transfer channel. The first chain begins each handshake.
func Open(ctx context.Context, first, second *Chain) (*End, *End, error) {
	a, b := &End{chain: first}, &End{chain: second}
	a.other, b.other = b, a
	steps := []func(context.Context) error{
		a.createClient, b.createClient,
		a.connectionInit, b.connectionTry, a.connectionAck, b.connectionConfirm,
		a.channelInit, b.channelTry, a.channelAck, b.channelConfirm,
	}
	for i, step := range steps {
		if err := step(ctx); err != nil {
			return nil, nil, fmt.Errorf("step %d of opening a channel: %w", i+1, err)
		}
	}
	return a, b, nil
}

func (e *End) submit(ctx context.Context, messages ...sdk.Msg) (*coretypes.ResultTx, error) {
	return e.chain.Send(ctx, e.chain.key, messages...)
}

// announce sends a message that needs no proof, and returns its event of a kind.
func (e *End) announce(ctx context.Context, kind string, message sdk.Msg) (event, error) {
	tx, err := e.submit(ctx, message)
	if err != nil {
		return nil, err
	}
	return eventOf(tx, kind)
}

// answer sends a message that rests on a key of the other chain, and returns its event of a kind.
func (e *End) answer(ctx context.Context, key []byte, kind string, build func(proof) sdk.Msg) (event, error) {
	p, err := e.other.chain.prove(ctx, key)
	if err != nil {
		return nil, err
	}
	tx, err := e.submitProven(ctx, p, build(p))
	if err != nil {
		return nil, err
	}
	return eventOf(tx, kind)
}
