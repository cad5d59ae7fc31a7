package relayer

import (
	"context"
	"errors"
	"fmt"
	"time"

	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	commitmenttypes "github.com/cosmos/ibc-go/v10/modules/core/23-commitment/types"
	tendermint "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"
)

// maxClockDrift also covers the age of the block time on the chain that checks a header.
const maxClockDrift = 40 * time.Second

// createClient gives this end a light client of the other chain.
func (e *End) createClient(ctx context.Context) error {
	source := e.other.chain
	staking, err := stakingtypes.NewQueryClient(source.Queries).Params(ctx, &stakingtypes.QueryParamsRequest{})
	if err != nil {
		return err
	}
	header, err := source.nextHeader(ctx)
	if err != nil {
		return err
	}
	unbonding := staking.Params.UnbondingTime
	message, err := clienttypes.NewMsgCreateClient(
		tendermint.NewClientState(header.ChainID, tendermint.DefaultTrustLevel, unbonding*2/3, unbonding, maxClockDrift,
			source.Height(header.Height), commitmenttypes.GetSDKSpecs(), nil),
		tendermint.NewConsensusState(header.Time, commitmenttypes.NewMerkleRoot(header.AppHash), header.NextValidatorsHash),
		e.chain.signer())
	if err != nil {
		return err
	}
	created, err := e.announce(ctx, clienttypes.EventTypeCreateClient, message)
	e.Client = created[clienttypes.AttributeKeyClientID]
	return err
}

// UpdateClient has this end's client verify a later height of the other chain, and returns how many headers that took.
func (e *End) UpdateClient(ctx context.Context, height int64) (int, error) {
	updates, err := e.updates(ctx, height)
	if err != nil || len(updates) == 0 {
		return 0, err
	}
	_, err = e.submit(ctx, updates...)
	return len(updates), err
}

// updates returns the messages that take this end's client to a height.
func (e *End) updates(ctx context.Context, height int64) ([]sdk.Msg, error) {
	stored, err := clienttypes.NewQueryClient(e.chain.Queries).ClientState(ctx, &clienttypes.QueryClientStateRequest{ClientId: e.Client})
	if err != nil {
		return nil, err
	}
	var state tendermint.ClientState
	if err := state.Unmarshal(stored.ClientState.GetValue()); err != nil {
		return nil, err
	}
	var messages []sdk.Msg
	for trusted := int64(state.LatestHeight.RevisionHeight); trusted < height; {
		header, err := e.other.chain.headerTowards(ctx, trusted, height)
		if err != nil {
			return nil, err
		}
		message, err := clienttypes.NewMsgUpdateClient(e.Client, header, e.chain.signer())
		if err != nil {
			return nil, err
		}
		messages, trusted = append(messages, message), header.Header.Height
	}
	return messages, nil
}

// headerTowards halves the way to a height until enough of the trusted validators have signed.
func (c *Chain) headerTowards(ctx context.Context, trusted, height int64) (*tendermint.Header, error) {
	// A client keeps the hash of the validators that follow the header it trusts.
	known, err := c.validators(ctx, trusted+1)
	if err != nil {
		return nil, err
	}
	for {
		header, err := c.header(ctx, height)
		if err != nil {
			return nil, err
		}
		err = known.VerifyCommitLightTrusting(header.ChainID, header.Commit, tendermint.DefaultTrustLevel.ToTendermint())
		if err == nil {
			return c.clientHeader(ctx, header, trusted, known)
		}
		if !types.IsErrNotEnoughVotingPowerSigned(err) || height == trusted+1 {
			return nil, fmt.Errorf("commit %d of %s: %w", height, header.ChainID, err)
		}
		height = (trusted + height) / 2
	}
}

func (c *Chain) clientHeader(ctx context.Context, header *types.SignedHeader, trusted int64, known *types.ValidatorSet) (*tendermint.Header, error) {
	signers, err := c.validators(ctx, header.Height)
	if err != nil {
		return nil, err
	}
	signersProto, signersErr := signers.ToProto()
	knownProto, knownErr := known.ToProto()
	return &tendermint.Header{
		SignedHeader: header.ToProto(), ValidatorSet: signersProto, TrustedHeight: c.Height(trusted), TrustedValidators: knownProto,
	}, errors.Join(signersErr, knownErr)
}

// submitProven sends a message behind the headers that its proof needs.
func (e *End) submitProven(ctx context.Context, p proof, message sdk.Msg) (*coretypes.ResultTx, error) {
	updates, err := e.updates(ctx, p.header.Height)
	if err != nil {
		return nil, err
	}
	return e.submit(ctx, append(updates, message)...)
}
