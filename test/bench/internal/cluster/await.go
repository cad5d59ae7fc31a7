package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

const (
	socketPoll = 10 * time.Millisecond
	rpcPoll    = 100 * time.Millisecond
)

// await repeats check until it passes. If ctx ends first, the error tells what was lacking.
func await(ctx context.Context, pause time.Duration, check func() error) error {
	var lacking error
	for {
		err := check()
		if err == nil {
			return nil
		}
		if lacking == nil || ctx.Err() == nil {
			lacking = err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("gave up waiting: %w", lacking)
		case <-time.After(pause):
		}
	}
}

func awaitSocket(ctx context.Context, address string) error {
	return await(ctx, socketPoll, func() error {
		_, err := os.Stat(strings.TrimPrefix(address, "unix://"))
		return err
	})
}

// AwaitReady waits until each node has all its peers, a block and, under LinSBFT, the threshold key.
func (c *Cluster) AwaitReady(ctx context.Context) error {
	for i, n := range c.Nodes {
		if err := await(ctx, rpcPoll, func() error { return c.ready(ctx, i) }); err != nil {
			return fmt.Errorf("%s: %w", n.name, err)
		}
	}
	return nil
}

func (c *Cluster) ready(ctx context.Context, i int) error {
	client, want := c.Nodes[i].RPC, 0
	for peer := range c.Nodes {
		if c.spec.Setup.Linked(c.spec.Variant, i, peer) {
			want++
		}
	}
	if peers, err := client.Peers(ctx); err != nil {
		return err
	} else if peers != want {
		return fmt.Errorf("it has %d of %d peers", peers, want)
	}
	if height, syncing, err := client.Status(ctx); err != nil {
		return err
	} else if height == 0 || syncing {
		return errors.New("it has not joined consensus")
	}
	if c.spec.Engine == plan.CometBFT {
		return nil
	}
	if threshold, err := client.HasThresholdKey(ctx); err != nil {
		return err
	} else if !threshold {
		return errors.New("it has no threshold key")
	}
	return nil
}

// Agree checks that each live node has node 0's block at the height. A hash covers
// all earlier blocks and their results. A node that is still short of the height
// after patience is checked at its own, and behind tells the largest shortfall.
func (c *Cluster) Agree(ctx context.Context, height int64, patience time.Duration) (behind int64, err error) {
	deadline := time.Now().Add(patience)
	for _, n := range c.Live()[1:] {
		var reached int64
		err := await(ctx, rpcPoll, func() (err error) {
			if reached, _, err = n.RPC.Status(ctx); err == nil && reached < height && time.Now().Before(deadline) {
				return fmt.Errorf("%s is at height %d of %d", n.name, reached, height)
			}
			return err
		})
		if err != nil {
			return 0, err
		}
		common := min(reached, height)
		behind = max(behind, height-common)
		want, wantErr := c.Nodes[0].RPC.BlockHash(ctx, common)
		got, gotErr := n.RPC.BlockHash(ctx, common)
		if err := errors.Join(wantErr, gotErr); err != nil {
			return 0, fmt.Errorf("comparing %s with node0: %w", n.name, err)
		}
		if got != want {
			return 0, fmt.Errorf("the nodes disagree: block %d is %s at node0 and %s at %s", common, want, got, n.name)
		}
	}
	return behind, nil
}
