//go:build e2e && linux

package chaos

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

const smallDisks = 2

// fault harms some nodes and returns how to undo that. Undoing repairs nothing in a node's home.
type fault func(c *cluster, random *rand.Rand, victims []int) (undo func())

type namedFault struct {
	name  string
	apply fault
}

// hold lets a fault act. Its length is part of the schedule, not a wait for a result.
func hold(random *rand.Rand, least, most time.Duration) {
	time.Sleep(least + time.Duration(random.Int64N(int64(most-least))))
}

// kill ends the victims' engines, and at random their applications. It does not wait for the restarts.
func kill(c *cluster, random *rand.Rand, victims []int) func() {
	for _, i := range victims {
		require.True(c.t, c.Nodes[i].Running(), "%s has stopped by itself", c.Nodes[i].Name)
		c.Nodes[i].Process().Signal(syscall.SIGSTOP) // so that all die at one moment
	}
	for _, i := range victims {
		if random.IntN(2) == 0 {
			c.Nodes[i].Kill()
		} else {
			c.Nodes[i].Process().Kill()
		}
	}
	return func() {
		for _, i := range victims {
			c.Nodes[i].Launch()
		}
	}
}

func pause(c *cluster, _ *rand.Rand, victims []int) func() {
	signal := func(signal syscall.Signal) {
		for _, i := range victims {
			c.Nodes[i].Process().Signal(signal)
		}
	}
	signal(syscall.SIGSTOP)
	return func() { signal(syscall.SIGCONT) }
}

// partition cuts the victims off from the rest, or from each other if they are all.
func partition(c *cluster, _ *rand.Rand, victims []int) func() {
	side := func(i int) int {
		if len(victims) == len(c.hosts) {
			return i
		}
		return min(slices.Index(victims, i), 0)
	}
	for i, h := range c.hosts {
		var others []*host
		for j, other := range c.hosts {
			if side(i) != side(j) {
				others = append(others, other)
			}
		}
		h.ignore(others)
	}
	return c.mendNetwork
}

// deafen stops the victims from hearing anyone. The others still hear them.
func deafen(c *cluster, _ *rand.Rand, victims []int) func() {
	for _, i := range victims {
		c.hosts[i].ignore(c.hosts)
	}
	return c.mendNetwork
}

// cutLinks stops the victims from hearing one other node each, who still hears them.
func cutLinks(c *cluster, random *rand.Rand, victims []int) func() {
	for _, i := range victims {
		other := (i + 1 + random.IntN(len(c.hosts)-1)) % len(c.hosts)
		c.hosts[i].ignore(c.hosts[other : other+1])
	}
	return c.mendNetwork
}

func losePackets(c *cluster, random *rand.Rand, victims []int) func() {
	for _, i := range victims {
		c.hosts[i].losePackets(5 + random.IntN(30))
	}
	return c.mendNetwork
}

// mendNetwork first makes sure that the fault has hit something.
func (c *cluster) mendNetwork() {
	c.t.Helper()
	testnet.Eventually(c.t, "a dropped packet", func(context.Context) error {
		if slices.ContainsFunc(c.hosts, (*host).droppedAny) {
			return nil
		}
		return errors.New("no rule has matched")
	})
	for _, h := range c.hosts {
		h.mendNetwork()
	}
}

// fillDisk must stop one node with a clear message, also when it is started again too soon.
func fillDisk(c *cluster, random *rand.Rand, victims []int) func() {
	node, h := c.Nodes[victims[0]%smallDisks], c.hosts[victims[0]%smallDisks]
	requireClearStop := func() {
		require.Equal(c.t, 1, node.Process().Wait(), "the exit code of %s on a full disk", node.Name)
		_, last, _ := strings.Cut(node.Process().Log(), "ERROR: ")
		require.Contains(c.t, last, syscall.ENOSPC.Error(), "the last words of %s", node.Name)
	}
	node.Process().MayExit()
	h.leaveRoom(4096 * (1 + random.IntN(16)))
	requireClearStop()
	h.leaveRoom(0)
	node.Launch().MayExit()
	requireClearStop()
	return func() {
		require.NoError(c.t, h.resize(diskBytes))
		node.Launch()
	}
}

// pickVictims mostly picks one node, which leaves a quorum, and otherwise any number.
func (c *cluster) pickVictims(random *rand.Rand) []int {
	count := 1
	if random.IntN(3) == 0 {
		count += random.IntN(len(c.Nodes))
	}
	return random.Perm(len(c.Nodes))[:count]
}
