package relayer

import (
	"context"
	"encoding/hex"
	"fmt"

	sdk "github.com/cosmos/cosmos-sdk/types"
	channeltypes "github.com/cosmos/ibc-go/v10/modules/core/04-channel/types"
	host "github.com/cosmos/ibc-go/v10/modules/core/24-host"
)

// Outcome counts how packets ended.
type Outcome struct {
	Acknowledged, TimedOut int
}

// Relay settles the packets that this end has sent and still has commitments for, up to a page of them.
func (e *End) Relay(ctx context.Context) (Outcome, error) {
	var outcome Outcome
	pending, err := channeltypes.NewQueryClient(e.chain.Queries).PacketCommitments(ctx,
		&channeltypes.QueryPacketCommitmentsRequest{PortId: Port, ChannelId: e.Channel})
	if err != nil {
		return outcome, err
	}
	for _, commitment := range pending.Commitments {
		timedOut, err := e.settle(ctx, commitment.Sequence)
		switch {
		case err != nil:
			return outcome, fmt.Errorf("packet %d of %s on %s: %w", commitment.Sequence, e.Channel, e.chain.Queries.ChainID, err)
		case timedOut:
			outcome.TimedOut++
		default:
			outcome.Acknowledged++
		}
	}
	return outcome, nil
}

func (e *End) settle(ctx context.Context, sequence uint64) (timedOut bool, err error) {
	sent, err := e.chain.packetEvent(ctx, channeltypes.EventTypeSendPacket, e.Channel, sequence)
	if err != nil {
		return false, err
	}
	packet, err := sent.packet()
	if err != nil {
		return false, err
	}
	receipt, err := e.other.chain.prove(ctx, host.PacketReceiptKey(Port, e.other.Channel, sequence))
	if err != nil {
		return false, err
	}
	if !receipt.present {
		deadline := channeltypes.NewTimeout(packet.TimeoutHeight, packet.TimeoutTimestamp)
		if deadline.Elapsed(receipt.height, uint64(receipt.header.Time.UnixNano())) {
			// An unordered channel ignores the next sequence, but it must not be 0.
			_, err := e.submitProven(ctx, receipt, channeltypes.NewMsgTimeout(packet, sequence, receipt.merkle, receipt.height, e.chain.signer()))
			return true, err
		}
		if err := e.other.receive(ctx, packet); err != nil {
			return false, err
		}
	}
	return false, e.acknowledge(ctx, packet)
}

func (e *End) receive(ctx context.Context, packet channeltypes.Packet) error {
	key := host.PacketCommitmentKey(Port, e.other.Channel, packet.Sequence)
	_, err := e.answer(ctx, key, channeltypes.EventTypeRecvPacket, func(p proof) sdk.Msg {
		return channeltypes.NewMsgRecvPacket(packet, p.merkle, p.height, e.chain.signer())
	})
	return err
}

func (e *End) acknowledge(ctx context.Context, packet channeltypes.Packet) error {
	written, err := e.other.chain.packetEvent(ctx, channeltypes.EventTypeWriteAck, e.Channel, packet.Sequence)
	if err != nil {
		return err
	}
	acknowledgement, err := hex.DecodeString(written[channeltypes.AttributeKeyAckHex])
	if err != nil {
		return err
	}
	key := host.PacketAcknowledgementKey(Port, e.other.Channel, packet.Sequence)
	_, err = e.answer(ctx, key, channeltypes.EventTypeAcknowledgePacket, func(p proof) sdk.Msg {
		return channeltypes.NewMsgAcknowledgement(packet, acknowledgement, p.merkle, p.height, e.chain.signer())
	})
	return err
}
