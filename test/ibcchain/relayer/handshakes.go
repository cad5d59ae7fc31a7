package relayer

import (
	"context"

	sdk "github.com/cosmos/cosmos-sdk/types"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	connectiontypes "github.com/cosmos/ibc-go/v10/modules/core/03-connection/types"
	channeltypes "github.com/cosmos/ibc-go/v10/modules/core/04-channel/types"
	commitmenttypes "github.com/cosmos/ibc-go/v10/modules/core/23-commitment/types"
	host "github.com/cosmos/ibc-go/v10/modules/core/24-host"
	"github.com/cosmos/ibc-go/v10/modules/core/exported"
)

var storePrefix = commitmenttypes.NewMerklePrefix([]byte(exported.StoreKey))

func (e *End) connectionInit(ctx context.Context) error {
	opened, err := e.announce(ctx, connectiontypes.EventTypeConnectionOpenInit,
		connectiontypes.NewMsgConnectionOpenInit(e.Client, e.other.Client, storePrefix, connectiontypes.DefaultIBCVersion, 0, e.chain.signer()))
	e.Connection = opened[connectiontypes.AttributeKeyConnectionID]
	return err
}

func (e *End) connectionTry(ctx context.Context) error {
	opened, err := e.answer(ctx, host.ConnectionKey(e.other.Connection), connectiontypes.EventTypeConnectionOpenTry, func(p proof) sdk.Msg {
		return connectiontypes.NewMsgConnectionOpenTry(e.Client, e.other.Connection, e.other.Client, storePrefix,
			[]*connectiontypes.Version{connectiontypes.DefaultIBCVersion}, 0, p.merkle, p.height, e.chain.signer())
	})
	e.Connection = opened[connectiontypes.AttributeKeyConnectionID]
	return err
}

func (e *End) connectionAck(ctx context.Context) error {
	_, err := e.answer(ctx, host.ConnectionKey(e.other.Connection), connectiontypes.EventTypeConnectionOpenAck, func(p proof) sdk.Msg {
		return connectiontypes.NewMsgConnectionOpenAck(e.Connection, e.other.Connection, p.merkle, p.height,
			connectiontypes.DefaultIBCVersion, e.chain.signer())
	})
	return err
}

func (e *End) connectionConfirm(ctx context.Context) error {
	_, err := e.answer(ctx, host.ConnectionKey(e.other.Connection), connectiontypes.EventTypeConnectionOpenConfirm, func(p proof) sdk.Msg {
		return connectiontypes.NewMsgConnectionOpenConfirm(e.Connection, p.merkle, p.height, e.chain.signer())
	})
	return err
}

func (e *End) channelInit(ctx context.Context) error {
	opened, err := e.announce(ctx, channeltypes.EventTypeChannelOpenInit,
		channeltypes.NewMsgChannelOpenInit(Port, transfertypes.V1, channeltypes.UNORDERED, []string{e.Connection}, Port, e.chain.signer()))
	e.Channel = opened[channeltypes.AttributeKeyChannelID]
	return err
}

func (e *End) channelTry(ctx context.Context) error {
	opened, err := e.answer(ctx, host.ChannelKey(Port, e.other.Channel), channeltypes.EventTypeChannelOpenTry, func(p proof) sdk.Msg {
		return channeltypes.NewMsgChannelOpenTry(Port, transfertypes.V1, channeltypes.UNORDERED, []string{e.Connection},
			Port, e.other.Channel, transfertypes.V1, p.merkle, p.height, e.chain.signer())
	})
	e.Channel = opened[channeltypes.AttributeKeyChannelID]
	return err
}

func (e *End) channelAck(ctx context.Context) error {
	_, err := e.answer(ctx, host.ChannelKey(Port, e.other.Channel), channeltypes.EventTypeChannelOpenAck, func(p proof) sdk.Msg {
		return channeltypes.NewMsgChannelOpenAck(Port, e.Channel, e.other.Channel, transfertypes.V1, p.merkle, p.height, e.chain.signer())
	})
	return err
}

func (e *End) channelConfirm(ctx context.Context) error {
	_, err := e.answer(ctx, host.ChannelKey(Port, e.other.Channel), channeltypes.EventTypeChannelOpenConfirm, func(p proof) sdk.Msg {
		return channeltypes.NewMsgChannelOpenConfirm(Port, e.Channel, p.merkle, p.height, e.chain.signer())
	})
	return err
}
