//go:build e2e && linux

// Package chaos runs real nodes in network namespaces, under load and faults.
// The seed fixes the faults and the operations, though not how processes are scheduled.
package chaos

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/chaos/register"
	"github.com/linsbft/linsbft/test/testnet"
)

var (
	seed   = flag.Uint64("chaos.seed", 1, "the seed of the faults and the operations")
	passes = flag.Int("chaos.passes", 1, "how often TestChaos goes through every kind of fault")
	kills  = flag.Int("chaos.kills", 0, "how many SIGKILLs TestManyKills sends in each mode")
	outage = flag.Duration("chaos.outage", 0, "how long TestLossOfQuorum goes without a quorum")
)

func scheduleFor(t *testing.T, mode home.Mode) *rand.Rand {
	t.Logf("-chaos.seed=%d", *seed)
	return rand.New(rand.NewPCG(*seed, uint64(len(mode))<<32))
}

// TestChaos applies each fault of a process alone or on top of a fault of the network.
func TestChaos(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		random := scheduleFor(t, mode)
		c := startCluster(t, clusterSpec{mode: mode, smallDisks: smallDisks})
		ofProcess := []namedFault{{"SIGKILL", kill}, {"pause", pause}, {"full disk", fillDisk}}
		ofNetwork := []namedFault{{"partition", partition}, {"cut links", cutLinks}, {"packet loss", losePackets}}
		for range *passes {
			pairing := random.Perm(len(ofNetwork))
			for _, i := range random.Perm(len(ofProcess)) {
				var undos []func()
				overlap := random.IntN(2) == 0
				// The process goes first: a disk fills only while blocks come.
				for step, f := range []namedFault{ofProcess[i], ofNetwork[pairing[i]]} {
					victims := c.pickVictims(random)
					t.Logf("%s of nodes %v", f.name, victims)
					undos = append(undos, f.apply(c, random, victims))
					hold(random, 300*time.Millisecond, 2500*time.Millisecond)
					if overlap && step == 0 {
						continue
					}
					for _, undo := range undos {
						undo()
					}
					undos = nil
					c.awaitRecovery()
				}
			}
		}
		c.check()
	})
}

// TestManyKills waits for recovery only now and then, so kills also hit nodes that are starting or catching up.
func TestManyKills(t *testing.T) {
	if *kills == 0 {
		t.Skip("a soak test: set -chaos.kills")
	}
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		random := scheduleFor(t, mode)
		c := startCluster(t, clusterSpec{mode: mode})
		for left := *kills; left > 0; {
			victims := c.pickVictims(random)
			victims = victims[:min(len(victims), left)]
			left -= len(victims)
			restart := kill(c, random, victims)
			hold(random, 0, 200*time.Millisecond)
			restart()
			if random.IntN(3) == 0 {
				c.awaitRecovery()
			}
			hold(random, 0, 600*time.Millisecond)
		}
		c.check()
	})
}

// TestLossOfQuorum measures recovery at default settings. It asserts no speed.
func TestLossOfQuorum(t *testing.T) {
	if *outage == 0 {
		t.Skip("a soak test: set -chaos.outage")
	}
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		random := scheduleFor(t, mode)
		c := startCluster(t, clusterSpec{mode: mode, defaults: true})
		c.WaitThresholdKey()
		for i, cause := range []namedFault{{"partition", partition}, {"one-sided partition", deafen}, {"killed nodes", kill}} {
			order := random.Perm(len(c.Nodes))
			witness := c.Nodes[order[2]]
			heal := cause.apply(c, random, order[:2])
			time.Sleep(*outage / 2)
			stuck := witness.Height()
			time.Sleep(*outage / 2)
			require.Equal(t, stuck, witness.Height(), "blocks without a quorum")

			healed := time.Now()
			heal()
			op := register.Op{ID: fmt.Sprint("probe", i)}
			_, err := witness.RPC().BroadcastTxSync(t.Context(), op.Tx())
			require.NoError(t, err)
			witness.WaitHeight(stuck + 1)
			block := time.Since(healed)
			awaitIncluded(witness, op)
			t.Logf("%s after %s of %s: a final block in %.1f s, a new transaction in %.1f s",
				mode, *outage, cause.name, block.Seconds(), time.Since(healed).Seconds())
			c.awaitRecovery()
		}
		c.check()
	})
}

func awaitIncluded(node *testnet.Node, op register.Op) {
	node.Eventually("the probe in a block", func(ctx context.Context) error {
		_, err := node.RPC().Tx(ctx, types.Tx(op.Tx()).Hash(), false)
		return err
	})
}
