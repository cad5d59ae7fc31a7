package relayer

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"

	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	channeltypes "github.com/cosmos/ibc-go/v10/modules/core/04-channel/types"
)

// event is the attributes of one event, by key.
type event map[string]string

// eventOf returns a transaction's one event of a kind.
func eventOf(tx *coretypes.ResultTx, kind string) (event, error) {
	var found []event
	for _, emitted := range tx.TxResult.Events {
		if emitted.Type != kind {
			continue
		}
		attributes := make(event)
		for _, attribute := range emitted.Attributes {
			attributes[attribute.Key] = attribute.Value
		}
		found = append(found, attributes)
	}
	if len(found) != 1 {
		return nil, fmt.Errorf("transaction %s has %d %s events, and the relayer needs one", tx.Hash, len(found), kind)
	}
	return found[0], nil
}

// packetEvent searches the node's index for an event about the packet that was sent on a channel.
func (c *Chain) packetEvent(ctx context.Context, kind, sourceChannel string, sequence uint64) (event, error) {
	query := fmt.Sprintf("%s.%s='%s' AND %s.%s='%d'",
		kind, channeltypes.AttributeKeySrcChannel, sourceChannel, kind, channeltypes.AttributeKeySequence, sequence)
	found, err := c.rpc.TxSearch(ctx, query, false, nil, nil, "asc")
	if err != nil {
		return nil, err
	}
	if len(found.Txs) != 1 {
		return nil, fmt.Errorf("%s has %d transactions with %s", c.Queries.ChainID, len(found.Txs), query)
	}
	return eventOf(found.Txs[0], kind)
}

func (e event) packet() (channeltypes.Packet, error) {
	data, dataErr := hex.DecodeString(e[channeltypes.AttributeKeyDataHex])
	sequence, sequenceErr := strconv.ParseUint(e[channeltypes.AttributeKeySequence], 10, 64)
	height, heightErr := clienttypes.ParseHeight(e[channeltypes.AttributeKeyTimeoutHeight])
	timestamp, timestampErr := strconv.ParseUint(e[channeltypes.AttributeKeyTimeoutTimestamp], 10, 64)
	packet := channeltypes.NewPacket(data, sequence,
		e[channeltypes.AttributeKeySrcPort], e[channeltypes.AttributeKeySrcChannel],
		e[channeltypes.AttributeKeyDstPort], e[channeltypes.AttributeKeyDstChannel], height, timestamp)
	return packet, errors.Join(dataErr, sequenceErr, heightErr, timestampErr)
}
