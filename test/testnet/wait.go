package testnet

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/types"
)

const (
	// Patience bounds every wait. It is long because it only tells a stall from
	// a slow machine, and is no measure of speed.
	Patience = 2 * time.Minute

	pollInterval = 50 * time.Millisecond
	callTimeout  = 10 * time.Second
)

// Eventually calls check until it returns nil, and fails the test with check's
// last error if Patience runs out. It calls check on the test's goroutine.
func Eventually(tb testing.TB, what string, check func(ctx context.Context) error) {
	tb.Helper()
	deadline := time.Now().Add(Patience)
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	for {
		ctx, cancel := context.WithTimeout(tb.Context(), callTimeout)
		err := check(ctx)
		cancel()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			tb.Fatalf("waited %s for %s: %v", Patience, what, err)
		}
		<-poll.C
	}
}

// Eventually is like the function of that name, but fails at once if the node's engine has ended.
func (n *Node) Eventually(what string, check func(ctx context.Context) error) {
	n.tb.Helper()
	Eventually(n.tb, what+" on "+n.Name, func(ctx context.Context) error {
		n.tb.Helper()
		err := check(ctx)
		if err != nil && !n.Running() {
			n.tb.Fatalf("waiting for %s on %s, which is not running: %v", what, n.Name, err)
		}
		return err
	})
}

// Height returns the node's latest height, once it answers.
func (n *Node) Height() int64 {
	n.tb.Helper()
	return n.WaitHeight(0)
}

// WaitHeight waits until the node has reached a height, and returns its latest.
func (n *Node) WaitHeight(height int64) (latest int64) {
	n.tb.Helper()
	n.Eventually(fmt.Sprintf("height %d", height), func(ctx context.Context) error {
		status, err := n.RPC().Status(ctx)
		if err != nil {
			return err
		}
		if latest = status.SyncInfo.LatestBlockHeight; latest < height {
			return fmt.Errorf("the height is %d", latest)
		}
		return nil
	})
	return latest
}

// WaitCaughtUp waits until the node holds a block and is not catching up, and returns its earliest height.
func (n *Node) WaitCaughtUp() (earliest int64) {
	n.tb.Helper()
	n.Eventually("the end of catching up", func(ctx context.Context) error {
		status, err := n.RPC().Status(ctx)
		if err != nil {
			return err
		}
		// The route reads the heights before the flag, so they may still be those of an empty store.
		if earliest = status.SyncInfo.EarliestBlockHeight; earliest == 0 || status.SyncInfo.CatchingUp {
			return fmt.Errorf("the height is %d", status.SyncInfo.LatestBlockHeight)
		}
		return nil
	})
	return earliest
}

// WaitPeers waits until the node has exactly count peers.
func (n *Node) WaitPeers(count int) {
	n.tb.Helper()
	n.Eventually(fmt.Sprintf("%d peers", count), func(ctx context.Context) error {
		info, err := n.RPC().NetInfo(ctx)
		if err == nil && info.NPeers != count {
			return fmt.Errorf("it has %d", info.NPeers)
		}
		return err
	})
}

// WaitValidator waits until the node's latest validator set gives key the power, where 0 means absent.
func (n *Node) WaitValidator(key crypto.PubKey, power int64) {
	n.tb.Helper()
	n.Eventually(fmt.Sprintf("validator %s to have power %d", key.Address(), power), func(ctx context.Context) error {
		validators, err := n.Validators(ctx)
		if err != nil {
			return err
		}
		var found int64
		for _, validator := range validators {
			if validator.PubKey.Equals(key) {
				found = validator.VotingPower
			}
		}
		if found != power {
			return fmt.Errorf("its power is %d", found)
		}
		return nil
	})
}

// Validators returns the node's latest validator set, from all pages of /validators.
func (n *Node) Validators(ctx context.Context) ([]*types.Validator, error) {
	var validators []*types.Validator
	var height *int64
	for page := 1; ; page++ {
		result, err := n.RPC().Validators(ctx, height, &page, new(100))
		if err != nil {
			return nil, err
		}
		validators, height = append(validators, result.Validators...), &result.BlockHeight
		if len(validators) >= result.Total || len(result.Validators) == 0 {
			return validators, nil
		}
	}
}

// WaitHeight waits until every running node has reached a height.
func (n *Network) WaitHeight(height int64) {
	n.tb.Helper()
	for _, node := range n.Running() {
		node.WaitHeight(height)
	}
}

// WaitEmptyMempools waits until each running node has had an empty mempool.
func (n *Network) WaitEmptyMempools() {
	n.tb.Helper()
	for _, node := range n.Running() {
		node.Eventually("an empty mempool", func(ctx context.Context) error {
			pending, err := node.RPC().NumUnconfirmedTxs(ctx)
			if err == nil && pending.Total > 0 {
				return fmt.Errorf("it holds %d transactions", pending.Total)
			}
			return err
		})
	}
}

// WaitBlocks waits until every running node is count blocks past the highest
// of them now, and returns that height.
func (n *Network) WaitBlocks(count int64) int64 {
	n.tb.Helper()
	var highest int64
	for _, node := range n.Running() {
		highest = max(highest, node.Height())
	}
	n.WaitHeight(highest + count)
	return highest + count
}
