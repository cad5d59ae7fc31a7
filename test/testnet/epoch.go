package testnet

import (
	"context"
	"fmt"

	"github.com/linsbft/linsbft/internal/rpcresult"
)

// Epoch is the answer of the /epoch route.
type Epoch = rpcresult.Epoch

// Epoch asks the node for its current epoch.
func (n *Node) Epoch(ctx context.Context) (epoch Epoch, err error) {
	err = n.Call(ctx, "epoch", nil, &epoch)
	return epoch, err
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
