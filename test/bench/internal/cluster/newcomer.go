package cluster

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/bench/internal/lab"
)

// Reopen returns a cluster whose last node is a newcomer, with an empty home in
// spec.Dir. The others are validators of the chain in chainDir, and its only peers.
func Reopen(spec Spec, chainDir string, hosts *lab.Lab) (*Cluster, error) {
	return assemble(spec, hosts, func(c *Cluster) error {
		last := len(c.Nodes) - 1
		newcomer := c.Nodes[last]
		if _, err := c.identify(last, newcomer); err != nil {
			return err
		}
		for i, n := range c.Nodes[:last] {
			n.root = filepath.Join(chainDir, n.name)
			id, err := c.identify(i, n)
			if err != nil {
				return err
			}
			n.conf.BlockSync.AdaptiveSync = false
			if err := home.SaveConfig(n.conf); err != nil {
				return err
			}
			if err := addPeer(newcomer.conf.P2P, id); err != nil {
				return err
			}
		}
		if err := home.SaveConfig(newcomer.conf); err != nil {
			return err
		}
		genesis, err := os.ReadFile(c.Nodes[0].conf.GenesisFile())
		if err != nil {
			return err
		}
		return os.WriteFile(newcomer.conf.GenesisFile(), genesis, 0o600)
	})
}

// Cost returns the CPU seconds that a node's engine has used, and the most it has had resident, in MB.
func (n *Node) Cost() (cpu, peakMB float64) {
	return processCPU(n.engine.proc("stat")), statusMB(n.engine.proc("status"), "VmHWM:")
}

// StopAndWeigh shuts a node down, and returns the size of the files in its data directory.
func (n *Node) StopAndWeigh(ctx context.Context) (bytes int64, err error) {
	n.RPC.Close()
	if err := n.engine.stop(ctx); err != nil {
		return 0, fmt.Errorf("%s: %w", n.name, err)
	}
	err = filepath.WalkDir(n.conf.DBDir(), func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			bytes += info.Size()
		}
		return err
	})
	return bytes, err
}
