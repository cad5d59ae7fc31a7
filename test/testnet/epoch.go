package testnet

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/cometbft/cometbft/crypto"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/types"
)

// Epoch is the answer of the /epoch route.
type Epoch struct {
	Epoch       uint64   `json:"epoch"`
	StartHeight int64    `json:"start_height"`
	Committee   []Member `json:"committee"`
	Quorum      int      `json:"quorum"`
	// GroupKey is the key as the route prints it, and is empty until there is one.
	GroupKey string `json:"group_key"`
	// Certificate is "threshold" or "listed".
	Certificate string `json:"certificate"`
}

// Member is a seat in the committee.
type Member struct {
	Address types.Address `json:"address"`
	PubKey  crypto.PubKey `json:"pub_key"`
	Power   int64         `json:"power"`
}

// Epoch asks the node for its current epoch.
func (n *Node) Epoch(ctx context.Context) (Epoch, error) {
	var raw json.RawMessage
	var epoch Epoch
	if err := n.Call(ctx, "epoch", nil, &raw); err != nil {
		return epoch, err
	}
	if err := cmtjson.Unmarshal(raw, &epoch); err != nil {
		return epoch, fmt.Errorf("decoding %s: %w", raw, err)
	}
	return epoch, nil
}

// WaitEpoch waits until the node's epoch meets a condition, and returns it.
func (n *Node) WaitEpoch(what string, condition func(Epoch) bool) (epoch Epoch) {
	n.tb.Helper()
	n.Eventually(what, func(ctx context.Context) (err error) {
		if epoch, err = n.Epoch(ctx); err == nil && !condition(epoch) {
			return fmt.Errorf("epoch %d began at height %d, and has %d members and %s certificates",
				epoch.Epoch, epoch.StartHeight, len(epoch.Committee), epoch.Certificate)
		}
		return err
	})
	return epoch
}

// WaitThresholdKey waits until the node reports threshold certificates.
func (n *Node) WaitThresholdKey() Epoch {
	n.tb.Helper()
	return n.WaitEpoch("the threshold key", func(epoch Epoch) bool { return epoch.Certificate == "threshold" })
}

// WaitThresholdKey waits until every running node reports threshold certificates.
func (n *Network) WaitThresholdKey() {
	n.tb.Helper()
	for _, node := range n.Running() {
		node.WaitThresholdKey()
	}
}
