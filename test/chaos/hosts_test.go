//go:build e2e && linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// diskBytes is a small disk's size while it is not full. Only what is written takes memory.
const diskBytes = 2 << 30

// host is a network namespace with a mount namespace. Neither has a name: a
// process holds them, so they go when the test does, however it ends.
type host struct {
	t   *testing.T
	ip  string
	pid int
	// disk is where its tmpfs is mounted, if it has one.
	disk string
}

// requireNamespaces skips the test where it cannot make hosts.
func requireNamespaces(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("the chaos run needs root, to make network namespaces and mount a tmpfs")
	}
	for _, program := range []string{"unshare", "nsenter", "mount", "ip", "nft"} {
		_, err := exec.LookPath(program)
		require.NoError(t, err, "install util-linux, mount, iproute2 and nftables")
	}
	if _, err := testnet.TryRun(t, "unshare", "--net", "--mount", "true"); err != nil {
		t.Skipf("the chaos run needs namespaces, which a container only gets with --privileged: %v", err)
	}
}

func newHost(t *testing.T, dir, name string) *host {
	t.Helper()
	holder := testnet.StartProcess(t, filepath.Join(dir, name+".host"),
		"unshare", "--net", "--mount", "--propagation", "private", "sh", "-c", "echo ready; exec sleep infinity")
	holder.WaitLog("ready") // before that, entering it would lead to this machine's own namespaces
	return &host{t: t, pid: holder.PID()}
}

// newHosts makes hosts on one bridge, which has no link to anything else.
func newHosts(t *testing.T, dir string, count int) []*host {
	t.Helper()
	hub := newHost(t, dir, "hub")
	hub.run("ip", "link", "add", "name", "hub", "up", "type", "bridge")
	hosts := make([]*host, count)
	for i := range hosts {
		port := fmt.Sprint("port", i)
		h := newHost(t, dir, port)
		h.ip = fmt.Sprint("10.77.0.", i+1)
		hub.run("ip", "link", "add", "name", port, "up", "master", "hub", "type", "veth", "peer", "name", "eth0", "netns", strconv.Itoa(h.pid))
		h.run("ip", "address", "add", h.ip+"/24", "dev", "eth0")
		h.run("ip", "link", "set", "eth0", "up")
		h.run("nft", "add table ip chaos; add chain ip chaos input { type filter hook input priority 0; }")
		hosts[i] = h
	}
	return hosts
}

func (h *host) enter(command ...string) []string {
	return slices.Concat([]string{"nsenter", "--target", strconv.Itoa(h.pid), "--net", "--mount"}, command)
}

func (h *host) run(command ...string) string {
	h.t.Helper()
	return testnet.Run(h.t, h.enter(command...)...)
}

// ignore drops what arrives from others. They get no error, as with a cut cable.
func (h *host) ignore(others []*host) {
	h.t.Helper()
	var ips []string
	for _, other := range others {
		ips = append(ips, other.ip)
	}
	h.run("nft", "add rule ip chaos input ip saddr { "+strings.Join(ips, ", ")+" } counter drop")
}

func (h *host) losePackets(percent int) {
	h.t.Helper()
	h.run("nft", fmt.Sprintf("add rule ip chaos input numgen random mod 100 lt %d counter drop", percent))
}

// droppedAny reports whether the rules in force have dropped a packet.
func (h *host) droppedAny() bool {
	h.t.Helper()
	rules := h.run("nft", "list chain ip chaos input")
	return strings.Count(rules, "counter packets ") > strings.Count(rules, "counter packets 0 ")
}

func (h *host) mendNetwork() {
	h.t.Helper()
	h.run("nft", "flush chain ip chaos input")
}

// mountDisk moves a directory to a tmpfs that only this host sees. After a failure its content is copied back.
func (h *host) mountDisk(dir string) {
	h.t.Helper()
	h.disk = dir
	h.run("mount", "-t", "tmpfs", "-o", fmt.Sprint("size=", diskBytes), "chaos", dir)
	testnet.Run(h.t, "cp", "-a", dir+"/.", h.diskFromOutside())
	h.t.Cleanup(func() {
		if h.t.Failed() {
			require.NoError(h.t, exec.Command("cp", "-a", h.diskFromOutside()+"/.", dir).Run())
		}
	})
}

func (h *host) diskFromOutside() string { return fmt.Sprintf("/proc/%d/root%s", h.pid, h.disk) }

// leaveRoom shrinks the disk to what is in use and some bytes more.
func (h *host) leaveRoom(bytes int) {
	h.t.Helper()
	// It fails if the node has written more than that in between.
	testnet.Eventually(h.t, "the disk to shrink", func(context.Context) error {
		var stat syscall.Statfs_t
		statErr := syscall.Statfs(h.diskFromOutside(), &stat)
		return errors.Join(statErr, h.resize(int(stat.Blocks-stat.Bfree)*int(stat.Bsize)+bytes))
	})
}

func (h *host) resize(bytes int) error {
	_, err := testnet.TryRun(h.t, h.enter("mount", "-o", fmt.Sprint("remount,size=", bytes), h.disk)...)
	return err
}
